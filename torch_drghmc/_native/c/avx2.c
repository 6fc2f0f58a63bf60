#include "machine.h"

#if defined(__x86_64__)
#include <immintrin.h>
#include <math.h>
#include <string.h>

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define INTRINSIC(name) _mm256_##name
#define WIDTH 32
#define INTERPRET interpret_avx2
#include "interpreter.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
