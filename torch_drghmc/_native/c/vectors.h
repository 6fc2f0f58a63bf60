// Vectors of WIDTH bytes, in the extension that gcc and clang share.
#pragma once

#include <math.h>
#include <string.h>

#include "machine.h"

#define INLINE static inline __attribute__((always_inline, unused))
#define UNROLLED _Pragma("GCC unroll 32")
#define JOIN_(a, b) a##_##b
#define JOIN(a, b) JOIN_(a, b)

// A uniform operand is one scalar for all the lanes. Subtracting zero keeps the sign of -0.
#define VECTOR_TYPE(T, scalar, bytes)                          \
  typedef scalar item_##T;                                     \
  typedef scalar T __attribute__((vector_size(bytes)));        \
  enum { lanes_##T = (bytes) / sizeof(scalar) };               \
  INLINE T all_##T(scalar value) { return value - (T){0}; }    \
  INLINE T load_##T(const char* slot, int lane, int uniform) { \
    T vector;                                                  \
    scalar value;                                              \
    if (uniform) {                                             \
      memcpy(&value, slot, sizeof value);                      \
      return all_##T(value);                                   \
    }                                                          \
    memcpy(&vector, slot + lane * sizeof value, bytes);        \
    return vector;                                             \
  }                                                            \
  INLINE void store_##T(char* slot, int lane, T vector) {      \
    memcpy(slot + lane * sizeof(scalar), &vector, bytes);      \
  }

VECTOR_TYPE(f32, float, WIDTH)
VECTOR_TYPE(f64, double, WIDTH)
VECTOR_TYPE(i32, int32_t, WIDTH)
VECTOR_TYPE(i64, int64_t, WIDTH)
VECTOR_TYPE(f32h, float, WIDTH / 2)
VECTOR_TYPE(i32h, int32_t, WIDTH / 2)

typedef int none;
#define load_none(slot, lane, uniform) ((void)(slot), 0)

// The integers that hold a type's bits, and the type in which its overflow is defined.
typedef i32 bits_f32, bits_i32;
typedef i64 bits_f64, bits_i64;
typedef f32 ring_f32;
typedef f64 ring_f64;
typedef uint32_t ring_i32 __attribute__((vector_size(WIDTH)));
typedef uint64_t ring_i64 __attribute__((vector_size(WIDTH)));

#define convert __builtin_convertvector
#define wrapping(T, a, operator, b) ((T)((JOIN(ring, T))(a) operator(JOIN(ring, T))(b)))
#define choose(T, mask, a, b) JOIN(blend, T)((JOIN(bits, T))(mask), a, b)
#define any(mask) any_bit((i64)(mask))

#define BLEND(T)                                              \
  INLINE T blend_##T(bits_##T mask, T a, T b) {               \
    return (T)((mask & (bits_##T)a) | (~mask & (bits_##T)b)); \
  }
BLEND(f32)
BLEND(f64)
BLEND(i32)
BLEND(i64)

INLINE int any_bit(i64 mask) {
#if defined(__x86_64__) && WIDTH < 64
  return INTRINSIC(movemask_ps)((f32)mask) != 0;
#else
  int64_t found = 0;
  UNROLLED for (int lane = 0; lane < lanes_i64; lane++) found |= mask[lane];
  return found != 0;
#endif
}

// The processor would trap on a divisor of 0, or on the least integer over -1.
#define QUOTIENT(T)                                                        \
  INLINE T truncated_quotient_##T(T a, T b) {                              \
    T divisor = choose(T, (b == 0) | (b == -1), all_##T(1), b);            \
    return choose(T, b == -1, wrapping(T, all_##T(0), -, a), a / divisor); \
  }
QUOTIENT(i32)
QUOTIENT(i64)

// What has no integer becomes the least one, which no index accepts.
INLINE i64 truncated(f64 x) {
  return convert(choose(f64, (x > -0x1p63) & (x < 0x1p63), x, all_f64(-0x1p63)), i64);
}
