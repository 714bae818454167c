/* The limit for our EKF: order 3, a covariance for each record, LANES records in step so that the
 * compiler vectorises across them. The state is the phase polynomial about the present sample. */
#include <math.h>

#define TERMS 4
#define LANES 16
#define TAU 6.283185307179586
#define EACH(l) for (int l = 0; l < LANES; l++)

/* Moves the origin on by one sample, for TERMS values that are `stride` rows apart. */
static inline void shift(double (*v)[LANES], int stride) {
    for (int i = 0; i < TERMS - 1; i++)
        for (int j = TERMS - 2; j >= i; j--) EACH(l) v[j * stride][l] += v[(j + 1) * stride][l];
}

/* sin(pi x) from -1/2 to 1/2. Unlike the library's, a series is inlined and vectorised. */
static inline double half_sine(double x) {
    double angle = x * TAU / 2, square = angle * angle, sum = 1;
#pragma GCC unroll 10
    for (int k = 10; k > 0; k--) sum = 1 - sum * square * (1.0 / (2 * k * (2 * k + 1)));
    return angle * sum;
}

/* re and im are (records / LANES, samples, LANES). `noise` is the variance of each of the two. */
void filter(const double *re, const double *im, int records, int samples, const double *mean,
            const double *deviation, double noise, double *top) {
    for (int first = 0; first < records; first += LANES) {
        double x[TERMS][LANES], p[TERMS * TERMS][LANES] = {{0}}, cross[TERMS][LANES];
        double gain[LANES], error[LANES], cosine[LANES], sine[LANES];
        for (int i = 0; i < TERMS; i++) EACH(l) {
            x[i][l] = mean[i];
            p[i * TERMS + i][l] = deviation[i] * deviation[i];
        }
        for (int n = 0; n < samples; n++, re += LANES, im += LANES) {
            /* Only the part of a sample that lies across the predicted wave says anything. */
            EACH(l) {
                double cycles = x[0][l] - rint(x[0][l]);
                double s = half_sine(cycles), c = half_sine(0.5 - fabs(cycles));
                cosine[l] = 1 - 2 * s * s;
                sine[l] = 2 * s * c;
            }
            EACH(l) error[l] = (im[l] * cosine[l] - re[l] * sine[l]) / TAU;
            EACH(l) gain[l] = 1 / (p[0][l] + noise / (TAU * TAU));
            for (int i = 0; i < TERMS; i++) EACH(l) cross[i][l] = p[i][l];
            for (int i = 0; i < TERMS; i++) {
                EACH(l) x[i][l] += cross[i][l] * gain[l] * error[l];
                for (int j = 0; j < TERMS; j++)
                    EACH(l) p[i * TERMS + j][l] -= cross[i][l] * cross[j][l] * gain[l];
            }
            shift(x, 1);
            for (int i = 0; i < TERMS; i++) shift(p + i * TERMS, 1);
            for (int j = 0; j < TERMS; j++) shift(p + j, TERMS);
        }
        EACH(l) top[first + l] = x[TERMS - 1][l];
    }
}
