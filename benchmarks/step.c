/* Times the exported controller on the states in a binary file of doubles. */
#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>

#include "clf.h"

static double states[5000 * clf_NX];

int main(int argc, char **argv) {
    FILE *file = argc > 1 ? fopen(argv[1], "rb") : NULL;
    if (!file) return 1;
    const size_t count = fread(states, sizeof(double) * clf_NX, 5000, file);
    double u[clf_NU], sum = 0;
    for (int repeat = 0; repeat < 21; repeat++) {
        struct timespec start, end;
        clock_gettime(CLOCK_MONOTONIC, &start);
        for (size_t k = 0; k < count; k++) {
            if (clf_control(states + k * clf_NX, u)) return 2;
            sum += u[0];
        }
        clock_gettime(CLOCK_MONOTONIC, &end);
        printf("%g\n", (end.tv_sec - start.tv_sec + 1e-9 * (end.tv_nsec - start.tv_nsec)) / count);
    }
    return sum != sum;
}
