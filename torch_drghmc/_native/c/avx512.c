#include "machine.h"

#if defined(__x86_64__)
#include <immintrin.h>
#include <math.h>
#include <string.h>

#if defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,fma"))), \
                             apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,avx512vl,fma")
#endif

#define INTRINSIC(name) _mm512_##name
#define WIDTH 64
#define INTERPRET interpret_avx512
#include "interpreter.h"

#if defined(__clang__)
#pragma clang attribute pop
#endif
#endif
