"""The C of arithmetic on vectors that hold one number for each of several cells, in GCC's and Clang's notation."""

#: The most cells in a vector, on any processor.
LANES = 16

ARITHMETIC = r"""
#include <stdint.h>

#if defined(__AVX512F__)
#define BYTES 64
#elif defined(__AVX__)
#define BYTES 32
#else
#define BYTES 16
#endif
#define LOOP(i, n) for (int i = 0; i < (n); i++)
#define EACH(i, n) _Pragma("GCC unroll 16") LOOP(i, n)
#define INLINE static inline __attribute__((always_inline))

#if SINGLE
typedef float number;
typedef int32_t bits __attribute__((vector_size(BYTES)));
#else
typedef double number;
typedef uint64_t bits __attribute__((vector_size(BYTES)));
#endif
#define LANES (int)(BYTES / sizeof(number))
typedef number real __attribute__((vector_size(BYTES)));
typedef float single __attribute__((vector_size(4 * LANES), aligned(4)));
static const real NOUGHT = {0};

#define CHOOSE(test, a, b) ((real)(((bits)(test) & (bits)(a)) | (~(bits)(test) & (bits)(b))))
INLINE real larger(real a, real b) { return CHOOSE(a > b, a, b); }
INLINE real magnitude(real a) { return (real)((bits)a & ~(bits)-NOUGHT); }

#if !SINGLE
/* x^exponent for x >= 0, to rounding if precise and otherwise to seven digits. The C library has no such function
   of vectors. Results stay above 2^-500, since subnormal numbers are slow. */
INLINE real power(real x, double exponent, int precise) {
  const uint64_t root_half = 0x3fe6a09e667f3bcd, one = 0x3ff0000000000000;
  const double ln2 = 0.6931471805599453, rounder = 0x1.8p52;
  /* x = m 2^e with m near 1, and log m = 2 artanh s. */
  bits shifted = (bits)x + (one - root_half);
  real e = (real)(shifted >> 52 | (bits)(NOUGHT + 0x1p52)) - (0x1p52 + 1023);
  real m = (real)((shifted << 12 >> 12) + root_half), s = (m - 1) / (m + 1), series = NOUGHT;
  const int logs = precise ? 10 : 4, exps = precise ? 13 : 6;
  EACH(k, logs) series = series * (s * s) + 2 / ((2 * (logs - k) - 1) * ln2);
  real t = larger(exponent * (e + s * series), NOUGHT - 500);
  t = CHOOSE(t > 1023, NOUGHT + 1023, t);
  /* 2^t = 2^n exp(r), where n is the whole number nearest to t. */
  real n = t + rounder, r = (t - (n - rounder)) * ln2, sum = NOUGHT + 1;
  double coefficient = 1;
  EACH(k, exps) sum = sum * r + (coefficient *= exps - k);
  return sum * (1 / coefficient) * (real)(((bits)n + 1023) << 52);
}
#endif

/* Cells past the end repeat the last one, and are not stored. */
INLINE void fetch(real *to, const double *from, int width, int64_t first, int64_t count) {
  LOOP(l, LANES) LOOP(a, width) to[a][l] = from[(first + l < count ? first + l : count - 1) * width + a];
}

INLINE void store(double *to, const real *from, int width, int64_t first, int64_t count) {
  for (int l = 0; l < LANES && first + l < count; l++) LOOP(a, width) to[(first + l) * width + a] = from[a][l];
}
"""
