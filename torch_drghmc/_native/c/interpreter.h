// The interpreter for vectors of WIDTH bytes, named INTERPRET. Compiled once for each width.

#include "coefficients.h"
#include "operations.h"
#include "vectors.h"

// Compilers do not find these three by themselves. The bounds let a NaN in x through.
#if defined(__x86_64__)
#define VECTOR_ROOT_f32(x) (f32) INTRINSIC(sqrt_ps)(x)
#define VECTOR_ROOT_f64(x) (f64) INTRINSIC(sqrt_pd)(x)
#define AT_LEAST_f32(bound, x) (f32) INTRINSIC(max_ps)(bound, x)
#define AT_LEAST_f64(bound, x) (f64) INTRINSIC(max_pd)(bound, x)
#define AT_MOST_f32(bound, x) (f32) INTRINSIC(min_ps)(bound, x)
#define AT_MOST_f64(bound, x) (f64) INTRINSIC(min_pd)(bound, x)
#else
#if defined(__aarch64__)
#include <arm_neon.h>
#define VECTOR_ROOT_f32(x) (f32) vsqrtq_f32((float32x4_t)x)
#define VECTOR_ROOT_f64(x) (f64) vsqrtq_f64((float64x2_t)x)
#else
#define VECTOR_ROOT_f32(x) by_lane_f32(sqrt, x)
#define VECTOR_ROOT_f64(x) by_lane_f64(sqrt, x)
#endif
#define AT_LEAST_f32(bound, x) choose(f32, x < bound, bound, x)
#define AT_LEAST_f64(bound, x) choose(f64, x < bound, bound, x)
#define AT_MOST_f32(bound, x) choose(f32, x > bound, bound, x)
#define AT_MOST_f64(bound, x) choose(f64, x > bound, bound, x)
#endif

// The two inner loops of a shape, with d, a, b and c at the operands.
#define EACH_ELEMENT(p, shape, ...)                                                        \
  {                                                                                        \
    const int32_t *outer = shape->stride[RANK - 2], *inner = shape->stride[RANK - 1];      \
    int64_t rows = shape->count[RANK - 2], count = shape->count[RANK - 1];                 \
    int64_t d_by = inner[0], a_by = inner[1], b_by = inner[2], c_by = inner[3];            \
    for (int64_t row = 0; row < rows; row++) {                                             \
      char* d = p[0] + row * outer[0];                                                     \
      const char *a = p[1] + row * outer[1], *b = p[2] + row * outer[2];                   \
      const char* c = p[3] + row * outer[3];                                               \
      for (int64_t left = count; left; left--, d += d_by, a += a_by, b += b_by, c += c_by) \
        __VA_ARGS__                                                                        \
    }                                                                                      \
  }

#define T f32
#define UNSIGNED ring_i32
#include "arrays.h"
#include "functions.h"
#include "tape.h"
#undef T
#undef UNSIGNED

#define T f64
#define UNSIGNED ring_i64
#include "arrays.h"
#include "functions.h"
#include "tape.h"
#undef T

#define T i32
#include "arrays.h"
#undef T

#define T i64
#include "arrays.h"
#undef T

#define ON_SLOT(name, D, A, B, C, result, unrolled)                                      \
  INLINE void name(char* to, const char* x, const char* y, const char* z, int uniform) { \
    unrolled for (int lane = 0; lane < LANES; lane += lanes_##D) {                       \
      A a = load_##A(x, lane, uniform & 2);                                              \
      B b = load_##B(y, lane, uniform & 4);                                              \
      C c = load_##C(z, lane, uniform & 8);                                              \
      (void)b, (void)c;                                                                  \
      store_##D(to, lane, result);                                                       \
    }                                                                                    \
  }

#define LIGHT(name, D, A, B, C, result)                        \
  ON_SLOT(name, D, A, B, C, result, UNROLLED)                  \
  static void run_##name(char* const* p, const Shape* shape) { \
    int uniform = shape->uniform;                              \
    if (!uniform) {                                            \
      EACH_ELEMENT(p, shape, name(d, a, b, c, 0);)             \
    } else if (uniform == 4) {                                 \
      EACH_ELEMENT(p, shape, name(d, a, b, c, 4);)             \
    } else {                                                   \
      EACH_ELEMENT(p, shape, name(d, a, b, c, uniform);)       \
    }                                                          \
  }

#define HEAVY(name, D, A, B, C, result)                        \
  ON_SLOT(name, D, A, B, C, result, _Pragma("GCC unroll 2"))   \
  static void run_##name(char* const* p, const Shape* shape) { \
    int uniform = shape->uniform;                              \
    EACH_ELEMENT(p, shape, name(d, a, b, c, uniform);)         \
  }

LIGHT_OPERATIONS(LIGHT)
HEAVY_OPERATIONS(HEAVY)

typedef void Runner(char* const* operands, const Shape* shape);
#define AS_RUNNER(name, ...) run_##name,
static Runner* const RUNNERS[] = {ALL_OPERATIONS(AS_RUNNER)};

INLINE void run_shape(const Routine* routine, const Instruction* instruction, int64_t tile,
                      char* workspace) {
  const Shape* shape = &routine->shapes[instruction->shape];
  Runner* runner = RUNNERS[instruction->operation];
  char *first[OPERANDS], *p[OPERANDS];
  UNROLLED for (int k = 0; k < OPERANDS; k++) {
    char* space = shape->uniform >> k & 1 ? (char*)routine->data : workspace;
    first[k] = space + (instruction->base[k] + tile * shape->step[k]);
  }
  if ((shape->count[0] | shape->count[1]) == 1) {
    runner(first, shape);
    return;
  }
  for (int64_t i = 0; i < shape->count[0]; i++) {
    for (int64_t j = 0; j < shape->count[1]; j++) {
      for (int k = 0; k < OPERANDS; k++) {
        p[k] = first[k] + (i * shape->stride[0][k] + j * shape->stride[1][k]);
      }
      runner(p, shape);
    }
  }
}

#define AS_CASE(name, ...)                                                                       \
  case OP_##name:                                                                                \
    name(workspace + base[0], workspace + base[1], workspace + base[2], workspace + base[3], 0); \
    continue;

void INTERPRET(const Routine* routine, int64_t begin, int64_t end, char* workspace,
               int64_t* resume) {
  for (const Instruction *at = routine->code + begin, *stop = routine->code + end; at < stop;
       at++) {
    const int32_t* base = at->base;
    if (!at->shape) {
      switch (at->operation) {
        LIGHT_OPERATIONS(AS_CASE)
        case OP_loop:
          for (int64_t tile = 0; tile < base[0]; tile++) {
            for (int k = 1; k <= base[1]; k++) run_shape(routine, at + k, tile, workspace);
          }
          at += base[1];
          continue;
        case OP_call:
          INTERPRET(routine->callee, routine->callee->prologue, routine->callee->length, workspace,
                    resume + 1);
          if (!resume[1]) continue;
          __attribute__((fallthrough));
        case OP_foreign:
          resume[0] = at + 1 - routine->code;
          return;
      }
    }
    run_shape(routine, at, 0, workspace);
  }
}
