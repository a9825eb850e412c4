/* The rival: a single-chain, node-by-node Gibbs sampler, written for SIRS and nothing else.
 *
 * Each node's path is redrawn by backward filtering and forward sampling, and its conditional marginals are averaged.
 * Pressure is updated only where a path changed, the neighbours' infections are kept as lists, the exponentials run
 * as vectors over time, one random number settles a whole stay, and doubles spare the recursions any rescaling.
 */
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

enum { S, I, R };

static _Thread_local uint64_t random_state __attribute__((tls_model("initial-exec")));

static inline double uniform(void) { /* SplitMix64 */
    uint64_t mixed = (random_state += 0x9E3779B97F4A7C15u);
    mixed = (mixed ^ (mixed >> 30)) * 0xBF58476D1CE4E5B9u;
    mixed = (mixed ^ (mixed >> 27)) * 0x94D049BB133111EBu;
    return ((mixed ^ (mixed >> 31)) >> 11) * 0x1p-53;
}

/* One series. Node i's neighbours are at first[i]:first[i + 1]. `results` is [node, time], with -1 for none.
 * `marginals` is [node, state, time], and gets the mean over the sweeps after `burn_in`. */
void sample(int nodes, int steps, const int *first, const int *neighbour, const float *weight, const float *widths,
            const int8_t *results, const double *rates, const double *initial, double noise, int sweeps, int burn_in,
            uint64_t seed, float *marginals) {
    const int times = steps + 1, row = (times + 15) / 16 * 16;
    const float outside = rates[0], contact = rates[1];
    float *pressure = calloc(nodes * row, sizeof(float)), *exposed = calloc(nodes * row, sizeof(float));
    float *infected = calloc(nodes * row, sizeof(float));
    int *infections = calloc(nodes * row, sizeof(int)), *counts = calloc(nodes, sizeof(int));
    float width[row], stay[row], factor[row], change[row];
    double keep[times][3], ahead[times][3], fit[times][3], emission[4][3];
    int8_t path[row];
    for (int result = -1; result < 3; result++)
        for (int state = 0; state < 3; state++)
            emission[result + 1][state] = result < 0 ? 1 : result == state ? 1 - 2 * noise : noise;
    for (int step = 0; step < row; step++) width[step] = step < steps ? widths[step] : 0;
    for (int step = 0; step < steps; step++) {
        keep[step][I] = exp(-rates[2] * width[step]);
        keep[step][R] = exp(-rates[3] * width[step]);
    }
    random_state = seed;
    memset(path, S, row);
    /* A node that has no path yet neither presses nor is pressed, so the first sweep is a sensible start. */
    for (int sweep = 0; sweep < sweeps; sweep++)
        for (int node = 0; node < nodes; node++) {
            float *own = infected + node * row;
            const int8_t *seen = results + node * times;
            for (int step = 0; step < row; step++) factor[step] = 0;
            for (int edge = first[node]; edge < first[node + 1]; edge++) {
                const float *theirs = exposed + neighbour[edge] * row, added = weight[edge];
                for (int step = 0; step < row; step++) factor[step] += added * theirs[step];
            }
            for (int step = 0; step < row; step++) {
                stay[step] = expf(-width[step] * (outside + contact * pressure[node * row + step]));
                factor[step] = expf(-width[step] * contact * factor[step]);
            }
            for (int edge = first[node]; edge < first[node + 1]; edge++)
                for (int other = neighbour[edge], each = 0; each < counts[other]; each++) {
                    int step = infections[other * row + each];
                    float without = outside + contact * (pressure[other * row + step] - weight[edge] * own[step]);
                    factor[step] *= expm1f(-width[step] * (without + contact * weight[edge])) / expm1f(-width[step] * without);
                }

            double s = 1, i = 1, r = 1;
            for (int time = steps;; time--) {
                const double *potential = emission[seen[time] + 1];
                ahead[time][S] = s *= potential[S], ahead[time][I] = i *= potential[I], ahead[time][R] = r *= potential[R];
                if (time == 0) break;
                double *here = keep[time - 1], *into = fit[time - 1];
                here[S] = stay[time - 1];
                into[S] = here[S] * s + (1 - here[S]) * i;
                into[I] = here[I] * i + (1 - here[I]) * r;
                into[R] = here[R] * r + (1 - here[R]) * s;
                s = into[S], i = into[I] * factor[time - 1], r = into[R];
            }
            const double total = initial[S] * s + initial[I] * i + initial[R] * r;
            double mark = uniform() * total;
            int state = mark < initial[S] * s ? S : mark < initial[S] * s + initial[I] * i ? I : R;

            if (sweep >= burn_in) {
                float *into = marginals + node * 3 * times;
                const double share = 1 / (total * (sweeps - burn_in));
                s = initial[S] * share, i = initial[I] * share, r = initial[R] * share;
                for (int time = 0;; time++) {
                    into[time] += s * ahead[time][S], into[times + time] += i * ahead[time][I];
                    into[2 * times + time] += r * ahead[time][R];
                    if (time == steps) break;
                    const double *potential = emission[seen[time] + 1], *here = keep[time];
                    const double from_s = s * potential[S], from_i = i * (potential[I] * factor[time]), from_r = r * potential[R];
                    s = from_s * here[S] + from_r * (1 - here[R]);
                    i = from_i * here[I] + from_s * (1 - here[S]);
                    r = from_r * here[R] + from_i * (1 - here[I]);
                }
            }

            double threshold = uniform(), stayed = 1;
            counts[node] = 0, path[0] = state;
            for (int step = 0; step < steps; step++) {
                stayed *= keep[step][state] * ahead[step + 1][state] / fit[step][state];
                if (stayed <= threshold) {
                    if (state == S) infections[node * row + counts[node]++] = step;
                    state = (state + 1) % 3, threshold = uniform(), stayed = 1;
                }
                path[step + 1] = state;
            }
            for (int step = 0; step < row; step++) change[step] = (path[step] == I) - own[step], own[step] = path[step] == I;
            for (int step = 0; step < steps; step++) exposed[node * row + step] = (path[step] == S) & (path[step + 1] == S);
            for (int edge = first[node]; edge < first[node + 1]; edge++) {
                float *theirs = pressure + neighbour[edge] * row, added = weight[edge];
                for (int step = 0; step < row; step++) theirs[step] += added * change[step];
            }
        }
    free(pressure), free(exposed), free(infected), free(infections), free(counts);
}
