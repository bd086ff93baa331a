"""The C of the condensed method's work at quadrature points; `kernels` compiles it.

A vector holds one number for each of several cells, so the code reads as that for one cell. The macros are

DIM, SIZE
    The dimension, and the number of functions of zero mean on a cell.
MODES, MOMENTS
    The number of functions of the point that span the gradients, and of those that span their products.
EUCLIDEAN
    Whether the norm is that of `EuclideanDualityMap`.
EVEN
    q if that is 4 or 6, for which no logarithm is needed, and otherwise 0.
SINGLE
    Whether to work in single precision, which only `MATRICES` can, for such a q and the paper's norm.
"""

from .vector_source import ARITHMETIC

# These are the formulas of `duality`, with the gradient y = j^-1(flux) held in place of the flux.
DUALITY = r"""
#define ENTRIES (EUCLIDEAN ? DIM * DIM : DIM)
#define ROW(e) (EUCLIDEAN ? (e) / DIM : (e))
#define COLUMN(e) (EUCLIDEAN ? (e) % DIM : (e))

INLINE real squared(const real *z) {
  real sum = z[0] * z[0];
  EACH(i, DIM - 1) sum += z[i + 1] * z[i + 1];
  return sum;
}

/* |z|^(q-2), from the square of z. */
INLINE real ratio(real square, double q, int precise) {
#if EVEN
  return EVEN == 4 ? square : square * square;
#else
  return power(square, q / 2 - 1, precise);
#endif
}

INLINE void flux_of(real *flux, const real *z, double q, int precise) {
  EACH(i, DIM) flux[i] = z[i] * ratio(EUCLIDEAN ? squared(z) : z[i] * z[i], q, precise);
}

INLINE void gradient_with(real *y, const real *flux, double q) {
  EACH(i, DIM) {
#if SINGLE
    /* r is x^(-1/n) to four digits: the bits of a number are nearly its logarithm, and Newton does the rest. */
    const float n = EVEN - 1;
    real x = magnitude(flux[i]) + 1e-30f, logarithm = __builtin_convertvector((bits)x, real);
    real r = (real)__builtin_convertvector(0x1p23f * 126.94f * (n + 1) / n - logarithm * (1 / n), bits);
    x *= 1 / n;
    EACH(k, 2) r *= (n + 1) / n - x * r * ratio(r * r, q, 0);
    y[i] = flux[i] * ratio(r * r, q, 0);
#else
    y[i] = flux[i] * power(EUCLIDEAN ? squared(flux) : flux[i] * flux[i], (1 / (q - 1) - 1) / 2, 0);
#endif
  }
}

INLINE real secant(real z, real y, double q) {
#if EVEN
  return EVEN == 4 ? z * z + y * (z + y) : z * z * (z * z) + y * (z + y) * (z * z + y * y);
#else
  real own = ratio(z * z, q, 0), quotient = magnitude((own * z - ratio(y * y, q, 0) * y) / (z - y));
  return CHOOSE(magnitude(z - y) > 1e-3 * magnitude(z), quotient, (q - 1) * own);
#endif
}

INLINE void slopes_between(real *slopes, const real *z, const real *y, double q, number least) {
#if EUCLIDEAN
  real direction[DIM], across = ratio(larger(squared(z), squared(y)), q, 0);
  EACH(i, DIM) direction[i] = z[i] + y[i];
  real along = secant(power(squared(z), 0.5, 0), power(squared(y), 0.5, 0), q);
  real extra = larger(along - across, NOUGHT) / (squared(direction) + 1e-100);
  EACH(e, ENTRIES) slopes[e] = extra * direction[ROW(e)] * direction[COLUMN(e)];
  EACH(i, DIM) slopes[i * DIM + i] += across + least;
#else
  EACH(i, DIM) slopes[i] = secant(z[i], y[i], q) + least;
#endif
}
"""

GRADIENTS = r"""
/* The reference gradients in terms of the modes, of which the first is 1. The last function is the bubble. */
typedef number Expansion[DIM][MODES][SIZE + 1];

INLINE void expand(real field[DIM][MODES], const real *geometry, const Expansion expansion, const double *from,
                   int64_t first, int64_t count) {
  real values[SIZE];
  fetch(values, from, SIZE, first, count);
  LOOP(r, MODES) {
    real reference[DIM] = {0};
    EACH(k, DIM) LOOP(a, SIZE) reference[k] += expansion[k][r][a] * values[a];
    EACH(i, DIM) {
      field[i][r] = NOUGHT;
      EACH(k, DIM) field[i][r] += geometry[k * DIM + i] * reference[k];
    }
  }
}

INLINE void evaluate(real *z, const real field[DIM][MODES], const number *modes) {
  EACH(i, DIM) {
    z[i] = field[i][0];
    EACH(r, MODES - 1) z[i] += modes[r + 1] * field[i][r + 1];
  }
}
"""

ACTIONS = r"""
void kernel(int64_t count, int64_t points, double q, const double *geometries, const Expansion expansion,
            const number *modes, const number *weighted, const double *values, double *others, double *bubbles) {
  for (int64_t first = 0; first < count; first += LANES) {
    real geometry[DIM * DIM], field[DIM][MODES], moments[DIM][MODES] = {0}, sums[SIZE + 1] = {0};
    fetch(geometry, geometries, DIM * DIM, first, count);
    expand(field, geometry, expansion, values, first, count);
    LOOP(x, points) {
      real z[DIM], flux[DIM];
      evaluate(z, field, modes + x * MODES);
      flux_of(flux, z, q, 1);
      EACH(i, DIM) EACH(r, MODES) moments[i][r] += weighted[x * MODES + r] * flux[i];
    }
    LOOP(k, DIM) EACH(r, MODES) {
      real reference = NOUGHT;
      EACH(i, DIM) reference += geometry[k * DIM + i] * moments[i][r];
      LOOP(a, SIZE + 1) sums[a] += expansion[k][r][a] * reference;
    }
    store(others, sums, SIZE, first, count);
    store(bubbles, sums + SIZE, 1, first, count);
  }
}
"""

MATRICES = r"""
/* The loops over points are short and separate, so that the processor overlaps one point's work with the next's. */
double kernel(int64_t count, int64_t points, double q, const double *geometries, const Expansion expansion,
              const number *modes, const number *span, const number *products, const double *starts,
              const double *steps, double length, int64_t fresh, double least_before, double least, single *wanted,
              double *entries) {
  real peaks = NOUGHT;
  for (int64_t first = 0; first < count; first += LANES, wanted += points * DIM) {
    real geometry[DIM * DIM], start[DIM][MODES], step[DIM][MODES], moments[ENTRIES][MOMENTS] = {0};
    fetch(geometry, geometries, DIM * DIM, first, count);
    expand(start, geometry, expansion, starts, first, count);
    expand(step, geometry, expansion, steps, first, count);
    for (int64_t x0 = 0; x0 < points; x0 += 32) {
      const int some = points - x0 < 32 ? points - x0 : 32;
      real z[32][DIM], y[32][DIM], slopes[32][ENTRIES];
      /* The flux that the linearized equations gave for the last step. */
      LOOP(x, some) {
        real dz[DIM], old[DIM], slope[ENTRIES];
        evaluate(z[x], start, modes + (x0 + x) * MODES);
        evaluate(dz, step, modes + (x0 + x) * MODES);
        if (fresh) {
          EACH(i, DIM) y[x][i] = dz[i];
          continue;
        }
        EACH(i, DIM) old[i] = __builtin_convertvector(wanted[(x0 + x) * DIM + i], real);
        slopes_between(slope, z[x], old, q, least_before);
        flux_of(y[x], z[x], q, 0);
        EACH(e, ENTRIES) y[x][ROW(e)] += slope[e] * dz[COLUMN(e)];
        EACH(i, DIM) z[x][i] += (number)length * dz[i];
      }
      LOOP(x, some) {
        real root[DIM];
        gradient_with(root, y[x], q);
        EACH(i, DIM) y[x][i] = root[i];
      }
      LOOP(x, some) {
        EACH(i, DIM) wanted[(x0 + x) * DIM + i] = __builtin_convertvector(y[x][i], single);
        slopes_between(slopes[x], z[x], y[x], q, least);
      }
      LOOP(e, ENTRIES) {
        real sums[MOMENTS], peak = NOUGHT;
        EACH(r, MOMENTS) sums[r] = moments[e][r];
        LOOP(x, some) {
          peak = larger(slopes[x][e], peak);
          EACH(r, MOMENTS) sums[r] += span[(x0 + x) * MOMENTS + r] * slopes[x][e];
        }
        EACH(r, MOMENTS) moments[e][r] = sums[r];
        peaks = larger(peak, peaks);
      }
    }
    real matrix[SIZE * SIZE] = {0};
    const number *product = products;
    LOOP(k, DIM) for (int m = k; m < DIM; m++) {
      real factors[ENTRIES];
      EACH(e, ENTRIES) factors[e] = geometry[k * DIM + ROW(e)] * geometry[m * DIM + COLUMN(e)];
      LOOP(r, MOMENTS) {
        real term = NOUGHT;
        EACH(e, ENTRIES) term += factors[e] * moments[e][r];
        EACH(ab, SIZE * SIZE) matrix[ab] += product[ab] * term;
        product += SIZE * SIZE;
      }
    }
    store(entries, matrix, SIZE * SIZE, first, count);
  }
  double peak = 0;
  EACH(l, LANES) peak = peaks[l] > peak ? peaks[l] : peak;
  return peak;
}
"""

COMMON = ARITHMETIC + DUALITY + GRADIENTS
