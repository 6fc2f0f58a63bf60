// The instruction set. Each entry is X(name, destination, a, b, c, result).
//
// The types name vectors (vectors.h); an "h" is half as wide, to match the lanes of an 8-byte
// type. A mask is an i32 of 0 or -1.
#pragma once

// clang-format off
#define ARITHMETIC(X, T, MASK)                                         \
  X(add_##T, T, T, T, none, wrapping(T, a, +, b))                      \
  X(sub_##T, T, T, T, none, wrapping(T, a, -, b))                      \
  X(mul_##T, T, T, T, none, wrapping(T, a, *, b))                      \
  X(min_##T, T, T, T, none, choose(T, (a < b) | (a != a), a, b))       \
  X(max_##T, T, T, T, none, choose(T, (a > b) | (a != a), a, b))       \
  X(lt_##T, MASK, T, T, none, convert(a < b, MASK))                    \
  X(le_##T, MASK, T, T, none, convert(a <= b, MASK))                   \
  X(eq_##T, MASK, T, T, none, convert(a == b, MASK))                   \
  X(ne_##T, MASK, T, T, none, convert(a != b, MASK))                   \
  X(select_##T, T, MASK, T, T, choose(T, convert(a, bits_##T), b, c))  \
  X(copy_##T, T, T, none, none, a)

#define REAL_ARITHMETIC(X, T)                          \
  X(div_##T, T, T, T, none, a / b)                     \
  X(neg_##T, T, T, none, none, -a)                     \
  X(abs_##T, T, T, none, none, magnitude_##T(a))       \
  X(mul_add_##T, T, T, T, T, a * b + c)                \
  X(mul_sub_##T, T, T, T, T, a * b - c)                \
  X(sub_mul_##T, T, T, T, T, c - a * b)

#define BITWISE(X, T)                      \
  X(and_##T, T, T, T, none, a & b)         \
  X(or_##T, T, T, T, none, a | b)          \
  X(xor_##T, T, T, T, none, a ^ b)         \
  X(and_not_##T, T, T, T, none, a & ~b)

#define REAL_FUNCTIONS(X, T)                                           \
  X(sqrt_##T, T, T, none, none, root_##T(a))                           \
  X(exp_##T, T, T, none, none, exponential_##T(a))                     \
  X(expm1_##T, T, T, none, none, exponential_less_one_##T(a))          \
  X(log_##T, T, T, none, none, logarithm_##T(a))                       \
  X(log1p_##T, T, T, none, none, logarithm_one_plus_##T(a))            \
  X(pow_##T, T, T, T, none, power_##T(a, b))                           \
  X(tanh_##T, T, T, none, none, hyperbolic_tangent_##T(a))             \
  X(decay_##T, T, T, none, none, decay_of_##T(a))                      \
  X(softplus_##T, T, T, T, none, softplus_from_decay_##T(a, b))        \
  X(sigmoid_##T, T, T, T, none, sigmoid_from_decay_##T(a, b))          \
  X(logaddexp_##T, T, T, T, none, log_of_sum_##T(a, b))                \
  X(sin_##T, T, T, none, none, sinusoid_##T(a, 0))                     \
  X(cos_##T, T, T, none, none, sinusoid_##T(a, 1))                     \
  X(lgamma_##T, T, T, none, none, log_gamma_##T(a))                    \
  X(digamma_##T, T, T, none, none, psi_##T(a))                         \
  X(round_##T, T, T, none, none, nearest_##T(a))                       \
  X(floor_##T, T, T, none, none, round_down_##T(a))                    \
  X(erf_##T, T, T, none, none, by_lane_##T(erf, a))                    \
  X(erfc_##T, T, T, none, none, by_lane_##T(erfc, a))                  \
  X(asin_##T, T, T, none, none, by_lane_##T(asin, a))                  \
  X(acos_##T, T, T, none, none, by_lane_##T(acos, a))                  \
  X(atan_##T, T, T, none, none, by_lane_##T(atan, a))                  \
  X(sinh_##T, T, T, none, none, by_lane_##T(sinh, a))                  \
  X(cosh_##T, T, T, none, none, by_lane_##T(cosh, a))                  \
  X(asinh_##T, T, T, none, none, by_lane_##T(asinh, a))                \
  X(acosh_##T, T, T, none, none, by_lane_##T(acosh, a))                \
  X(atanh_##T, T, T, none, none, by_lane_##T(atanh, a))                \
  X(atan2_##T, T, T, T, none, pairs_by_lane_##T(atan2, a, b))          \
  X(fmod_##T, T, T, T, none, pairs_by_lane_##T(fmod, a, b))

// A shift takes its count from the first lane.
#define INTEGER_FUNCTIONS(X, T, BITS)                                                      \
  X(shift_left_##T, T, T, T, none, (T)((ring_##T)a << (b[0] & (BITS - 1))))                \
  X(shift_right_##T, T, T, T, none, a >> (b[0] & (BITS - 1)))                              \
  X(shift_unsigned_##T, T, T, T, none, (T)((ring_##T)a >> (b[0] & (BITS - 1))))            \
  X(xor_shift_##T, T, T, T, none, a ^ (T)((ring_##T)a >> (b[0] & (BITS - 1))))             \
  X(quotient_##T, T, T, T, none, truncated_quotient_##T(a, b))

// These are so cheap that the interpreter has them inline for a single slot.
#define LIGHT_OPERATIONS(X)                                                                \
  ARITHMETIC(X, f32, i32) ARITHMETIC(X, f64, i32h)                                         \
  ARITHMETIC(X, i32, i32) ARITHMETIC(X, i64, i32h)                                         \
  REAL_ARITHMETIC(X, f32) REAL_ARITHMETIC(X, f64) BITWISE(X, i32) BITWISE(X, i64)          \
  X(f32_from_i32, f32, i32, none, none, convert(a, f32))                                   \
  X(f64_from_i32, f64, i32h, none, none, convert(a, f64))                                  \
  X(f64_from_f32, f64, f32h, none, none, convert(a, f64))                                  \
  X(f32_from_f64, f32h, f64, none, none, convert(a, f32h))                                 \
  X(i64_from_i32, i64, i32h, none, none, convert(a, i64))                                  \
  X(i32_from_i64, i32h, i64, none, none, convert(a, i32h))

#define HEAVY_OPERATIONS(X)                                                                \
  REAL_FUNCTIONS(X, f32) REAL_FUNCTIONS(X, f64)                                            \
  INTEGER_FUNCTIONS(X, i32, 32) INTEGER_FUNCTIONS(X, i64, 64)                              \
  X(f64_from_i64, f64, i64, none, none, convert(a, f64))                                   \
  X(i64_from_f64, i64, f64, none, none, truncated(a))

// Over the innermost loop, along which the destination stays in place.
#define REDUCTIONS_OF(X, T)                \
  X(sum_##T, T, T, none, none, )           \
  X(dot_##T, T, T, T, none, )              \
  X(largest_##T, T, T, none, none, )

// destination = a[b], where a is a table. An index out of range gives NaN, or -1.
#define TAKES_OF(X, T) X(take_##T, T, T, i32, none, )

// destination[b] = a, or += a. An index out of range writes nothing.
#define PUTS_OF(X, T) X(put_##T, T, T, i32, none, )

// destination[a] changes by a function of destination[b] and destination[c]: see tape.h.
#define TAPES(X) X(tape_f32, f32, i32, i32, i32, ) X(tape_f64, f64, i32, i32, i32, )

#define FOR_TYPES(LIST, X) LIST(X, f32) LIST(X, f64) LIST(X, i32) LIST(X, i64)
#define REDUCTIONS(X) FOR_TYPES(REDUCTIONS_OF, X)
#define TAKES(X) FOR_TYPES(TAKES_OF, X)
#define PUTS(X) FOR_TYPES(PUTS_OF, X)
#define ALL_OPERATIONS(X) \
  LIGHT_OPERATIONS(X) HEAVY_OPERATIONS(X) REDUCTIONS(X) TAKES(X) PUTS(X) TAPES(X)

#define AS_CODE(name, ...) OP_##name,
enum { ALL_OPERATIONS(AS_CODE) NUM_OPERATIONS, OP_loop = NUM_OPERATIONS, OP_call, OP_foreign };
// clang-format on
