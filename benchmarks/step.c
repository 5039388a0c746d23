/* Prints the mean and the worst time of clf_step on a binary file of closed loops, one after another.
 * Each is the least of several passes, which leaves out interruptions. */
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>

#include "clf.h"

#ifndef REAL
#define REAL double
#endif

enum { MOST_STATES = 50000, PASSES = 3 };

static REAL states[MOST_STATES][clf_NX], u[clf_NU];
static double times[MOST_STATES];

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

int main(int argc, char **argv) {
    FILE *file = argc > 1 ? fopen(argv[1], "rb") : NULL;
    if (!file) return 1;
    const size_t count = fread(states, sizeof states[0], MOST_STATES, file);
    static clf_workspace work;
    double mean = 1, worst = 0;
    for (int pass = 0; pass < PASSES; pass++) {
        double start = now();
        for (size_t k = 0; k < count; k++) {
            if (clf_step(&work, states[k], u)) return 2;
        }
        const double each = (now() - start) / count;
        if (each < mean) mean = each;
        for (size_t k = 0; k < count; k++) {
            start = now();
            clf_step(&work, states[k], u);
            const double own = now() - start;
            if (pass == 0 || own < times[k]) times[k] = own;
        }
    }
    for (size_t k = 0; k < count; k++) {
        if (times[k] > worst) worst = times[k];
    }
    printf("%g %g\n", mean, worst);
    return 0;
}
