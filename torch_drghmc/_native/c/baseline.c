// SSE2, NEON, or whatever the compiler makes of 16-byte vectors.
#if defined(__x86_64__)
#include <emmintrin.h>
#define INTRINSIC(name) _mm_##name
#endif

#define WIDTH 16
#define INTERPRET interpret_baseline
#include "interpreter.h"
