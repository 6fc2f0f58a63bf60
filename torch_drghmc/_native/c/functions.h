// Elementary functions of a vector of T, which is f32 or f64. Included once for each.
//
// A lane's result never depends on its neighbours: rare arguments are mended lane by lane.

#define F(name) JOIN(name, T)
#define BITS F(bits)
#define ITEM F(item)
#define IS_WIDE (sizeof(ITEM) == 8)
#define BY_TYPE(narrow, wide) (IS_WIDE ? (wide) : (narrow))
#define MANTISSA BY_TYPE(23, 52)
#define BIAS BY_TYPE(127, 1023)
#define R(number) ((ITEM)(number))
#define ALL(number) F(all)(R(number))
// Adding this rounds to an integer, which is then in the low bits.
#define ROUNDER R(BY_TYPE(0x1.8p23, 0x1.8p52))
// The high part has so few digits that its product with an exponent is exact.
#define LN2_HIGH BY_TYPE(0x1.62e4p-1, 0x1.62e42feep-1)
#define LN2_LOW BY_TYPE(1.4286068203094172e-6, 1.9082149292705877e-10)
#define MEND(result, mask, value)               \
  if (__builtin_expect(any(mask), 0))           \
    for (int lane = 0; lane < F(lanes); lane++) \
      if ((mask)[lane]) result[lane] = R(value);

INLINE T F(by_lane)(double (*function)(double), T x) {
  for (int lane = 0; lane < F(lanes); lane++) x[lane] = R(function(x[lane]));
  return x;
}

INLINE T F(pairs_by_lane)(double (*function)(double, double), T x, T y) {
  for (int lane = 0; lane < F(lanes); lane++) x[lane] = R(function(x[lane], y[lane]));
  return x;
}

INLINE T F(magnitude)(T x) { return (T)((BITS)x & ~(BITS)ALL(-0.0)); }

INLINE T F(with_sign)(T size, T x) { return (T)((BITS)size | ((BITS)x & (BITS)ALL(-0.0))); }

INLINE T F(root)(T x) { return F(VECTOR_ROOT)(x); }

INLINE T F(nearest)(T x) {
  T size = F(magnitude)(x), whole = ALL(BY_TYPE(0x1p23, 0x1p52));
  return F(with_sign)(choose(T, size < whole, (size + whole) - whole, size), x);
}

INLINE T F(round_down)(T x) {
  T near = F(nearest)(x);
  return choose(T, near > x, near - 1, near);
}

// The sum of c[first + k * stride] x^k. Even and odd terms are two short chains, not one long one.
INLINE T F(series)(T x, const double* c, int first, int stride, int terms) {
  int last_even = (terms - 1) & ~1, last_odd = (terms - 2) | 1;
  T square = x * x, even = ALL(c[first + last_even * stride]);
  T odd = ALL(c[first + last_odd * stride]);
  UNROLLED for (int k = last_even - 2; k >= 0; k -= 2) {
    even = even * square + R(c[first + k * stride]);
  }
  UNROLLED for (int k = last_odd - 2; k >= 0; k -= 2) {
    odd = odd * square + R(c[first + k * stride]);
  }
  return odd * x + even;
}

INLINE T F(two_to)(BITS exponent) { return (T)((UNSIGNED)(exponent + BIAS) << MANTISSA); }

// exp(x) = 2^exponent (1 + result), for x within the range of the type's exponents.
INLINE T F(reduced_exponential)(T x, BITS* exponent) {
  T shifted = x * R(M_LOG2E) + ROUNDER, whole = shifted - ROUNDER;
  T rest = (x - whole * R(LN2_HIGH)) - whole * R(LN2_LOW);
  *exponent = (BITS)((UNSIGNED)shifted - (UNSIGNED)ALL(ROUNDER));
  return F(series)(rest, INVERSE_FACTORIALS, 2, 1, BY_TYPE(6, 12)) * (rest * rest) + rest;
}

INLINE T F(exponential)(T x) {
  BITS exponent;
  x = F(AT_LEAST)(ALL(BY_TYPE(-110, -750)), F(AT_MOST)(ALL(BY_TYPE(90, 710)), x));
  T fraction = F(reduced_exponential)(x, &exponent);
  // Two factors reach the denormal numbers and infinity.
  T half = F(two_to)(exponent >> 1);
  return (fraction * half + half) * F(two_to)(exponent - (exponent >> 1));
}

// exp(-|x|), and zero in place of a denormal number.
INLINE T F(decay_of)(T x) {
  BITS exponent;
  x = F(AT_LEAST)(ALL(-BIAS * M_LN2), (T)((BITS)x | (BITS)ALL(-0.0)));
  T fraction = F(reduced_exponential)(x, &exponent), scale = F(two_to)(exponent);
  return fraction * scale + scale;
}

INLINE T F(exponential_less_one)(T x) {
  BITS exponent;
  x = F(AT_LEAST)(ALL(-40), F(AT_MOST)(ALL(BY_TYPE(90, 710)), x));
  T fraction = F(reduced_exponential)(x, &exponent), half = F(two_to)(exponent - 1);
  T result = (fraction * half + (half - R(0.5))) * 2;
  result = choose(T, x > R(BY_TYPE(88.8, 709.9)), ALL(INFINITY), result);
  return choose(T, exponent == 0, fraction, result);
}

// log((1 + s) / (1 - s))
INLINE T F(twice_atanh)(T s, int terms) {
  T square = s * s, twice = s + s;
  return F(series)(square, INVERSE_ODD_NUMBERS, 1, 1, terms) * (twice * square) + twice;
}

INLINE T F(logarithm)(T x) {
  // x = 2^exponent m, with m between the roots of 1/2 and 2.
  UNSIGNED moved = (UNSIGNED)x + ((UNSIGNED)ALL(1) - (UNSIGNED)ALL(M_SQRT1_2));
  UNSIGNED biased = moved >> MANTISSA;
  T m = (T)((UNSIGNED)x - (biased << MANTISSA) + (UNSIGNED)ALL(1));
  T exponent = (T)(biased + (UNSIGNED)ALL(ROUNDER)) - (ROUNDER + BIAS);
  T rest = F(twice_atanh)((m - 1) / (m + 1), BY_TYPE(4, 10));
  T result = exponent * R(LN2_HIGH) + (exponent * R(LN2_LOW) + rest);
  BITS odd = ~((x >= R(BY_TYPE(0x1p-126, 0x1p-1022))) & (x < R(INFINITY)));
  MEND(result, odd, x[lane] > 0 ? log(x[lane]) : x[lane] == 0 ? -INFINITY : NAN)
  return result;
}

INLINE T F(logarithm_one_plus)(T x) {
  T sum = x + 1, lost = (x - (sum - 1)) / sum;
  return F(logarithm)(sum) + choose(T, lost == lost, lost, ALL(0));
}

INLINE T F(power)(T x, T y) {
  T exponent = y * F(logarithm)(F(magnitude)(x)), result = F(exponential)(exponent);
  // The exponent's rounding error would show in a large or tiny result.
  BITS odd = ~((x > 0) & (F(magnitude)(exponent) < 16));
  MEND(result, odd, pow(x[lane], y[lane]))
  return result;
}

INLINE T F(hyperbolic_tangent)(T x) {
  T less_one = F(exponential_less_one)(-2 * F(magnitude)(x));
  return F(with_sign)(F(magnitude)(less_one) / (less_one + 2), x);
}

// Both take decay = exp(-|x|), so that a logistic likelihood and its gradient share it.
INLINE T F(softplus_from_decay)(T x, T decay) {
  return F(AT_LEAST)(ALL(0), x) + F(twice_atanh)(decay / (decay + 2), BY_TYPE(6, 16));
}

INLINE T F(sigmoid_from_decay)(T x, T decay) {
  return choose(T, x >= 0, ALL(1), decay) / (decay + 1);
}

// log(exp(x) + exp(y)). Equal infinities have no gap.
INLINE T F(log_of_sum)(T x, T y) {
  T decay = F(decay_of)(choose(T, x == y, ALL(0), x - y));
  return F(AT_LEAST)(x, y) + F(twice_atanh)(decay / (decay + 2), BY_TYPE(6, 16));
}

INLINE T F(sinusoid)(T x, int is_cosine) {
  T shifted = (is_cosine ? x * R(M_1_PI) + R(0.5) : x * R(M_1_PI)) + ROUNDER;
  T turns = is_cosine ? (shifted - ROUNDER) - R(0.5) : shifted - ROUNDER;
  // Pi in three parts, whose first two multiply exactly.
  T rest = x - turns * R(BY_TYPE(0x1.92p1, 0x1.921fb544p1));
  rest -= turns * R(BY_TYPE(0x1.fb4p-11, 0x1.0b4611a6p-33));
  rest -= turns * R(BY_TYPE(1.5099579909783765e-7, 4.0445324975919013e-21));
  T square = -(rest * rest);
  T result = F(series)(square, INVERSE_FACTORIALS, 3, 2, BY_TYPE(6, 10)) * (rest * square) + rest;
  result = (T)((UNSIGNED)result ^ ((UNSIGNED)shifted << (8 * sizeof(ITEM) - 1)));
  BITS far = F(magnitude)(x) > R(BY_TYPE(1e3, 1e5));
  MEND(result, far, is_cosine ? cos(x[lane]) : sin(x[lane]))
  return result;
}

// Stirling's series serves from here on; the recurrence reaches it from below.
#define STIRLING_FROM BY_TYPE(4, 10)

// x (x + 1) ... up to Stirling's range, and its derivative.
INLINE T F(rising_product)(T x, T* slope) {
  T product = x;
  *slope = ALL(1);
  UNROLLED for (int k = 1; k < STIRLING_FROM; k++) {
    *slope = *slope * (x + R(k)) + product;
    product *= x + R(k);
  }
  return product;
}

INLINE T F(log_gamma)(T x) {
  BITS small = x < STIRLING_FROM, odd = ~((x > 0) & (x < R(INFINITY)));
  T safe = choose(T, odd, ALL(1), x), slope, product = F(rising_product)(safe, &slope);
  T z = choose(T, small, safe + STIRLING_FROM, safe), inverse = 1 / z;
  T tail = F(series)(inverse * inverse, STIRLING_LOG_GAMMA, 0, 1, BY_TYPE(4, 7)) * inverse;
  T result = (z - R(0.5)) * (F(logarithm)(z) - 1) + (tail + R(HALF_LOG_TWO_PI - 0.5));
  result -= F(logarithm)(choose(T, small, product, ALL(1)));
  /* MinGW's lgamma overflows at a subnormal. */
  MEND(result, odd, fabs((double)x[lane]) < 1e-300 ? -log(fabs((double)x[lane])) : lgamma(x[lane]))
  return result;
}

INLINE T F(psi)(T x) {
  BITS negative = x < 0;
  T size = choose(T, negative, 1 - x, x), slope, product = F(rising_product)(size, &slope);
  BITS small = size < STIRLING_FROM;
  T z = choose(T, small, size + STIRLING_FROM, size), inverse = 1 / z, square = inverse * inverse;
  T tail = F(series)(square, STIRLING_PSI, 0, 1, BY_TYPE(4, 7)) * square + R(0.5) * inverse;
  T result = F(logarithm)(z) - tail - choose(T, small, slope / product, ALL(0));
  MEND(result, negative,
       x[lane] == floor(x[lane]) ? NAN : result[lane] - M_PI / tan(M_PI * fmod(x[lane], 1)))
  return result;
}
