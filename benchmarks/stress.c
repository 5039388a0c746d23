/* Long closed loops of an exported controller named "law", in its own precision REAL. */
#include "law.h"

enum { NX = law_NX, NU = law_NU };

/* Each case is the rows of [A, B, w]. A fixed case of -1 takes, at each step, the one that goes
 * farthest towards a wall, where walls (x - middle) <= 1. Records the extremes of (x, u), and
 * returns the first step outside the domain, or -1. */
long roll(REAL *x, long steps, const REAL *cases, int count, int fixed, const double *walls,
          int wall_count, const double *middle, double *low, double *high) {
    for (long step = 0; step < steps; step++) {
        REAL both[NX + NU], next[NX];
        double record = -1e300;
        for (int k = 0; k < NX; k++) both[k] = x[k];
        if (law_control(both, both + NX)) return step;
        for (int k = 0; k < NX + NU; k++) {
            if (both[k] < low[k]) low[k] = both[k];
            if (both[k] > high[k]) high[k] = both[k];
        }
        for (int c = fixed < 0 ? 0 : fixed; c < (fixed < 0 ? count : fixed + 1); c++) {
            double gauge = 0;
            for (int i = 0; i < NX; i++) {
                const REAL *row = cases + (c * NX + i) * (NX + NU + 1);
                next[i] = row[NX + NU];
                for (int k = 0; k < NX + NU; k++) next[i] += row[k] * both[k];
            }
            for (int j = 0; fixed < 0 && j < wall_count; j++) {
                double reach = 0;
                for (int k = 0; k < NX; k++) reach += walls[j * NX + k] * (next[k] - middle[k]);
                if (reach > gauge) gauge = reach;
            }
            if (gauge > record) {
                record = gauge;
                for (int k = 0; k < NX; k++) x[k] = next[k];
            }
        }
    }
    return -1;
}
