/* Algorithm 3 of Ossareh, Shayne and Chevalier (arXiv 2510.08288) for the fuel cell, in plain C.
 *
 * It computes in float32. Each (kappa, scenario) pair has a scalar rollout of its own, which stops
 * at its own first violation. The equations are those of air_path.py.
 */
#include <math.h>
#include <stdbool.h>

#include "air_path.h"

#define POLYNOMIAL(terms, x) horner(terms, sizeof terms / sizeof *terms, x)

typedef struct {
    float head;
    float flow;
} Compressor;

static inline float horner(const float *terms, int count, float x) {
    float total = terms[0];
    for (int i = 1; i < count; i++) total = total * x + terms[i];
    return total;
}

static inline Compressor compressor(const float *x) {
    float head = powf(x[P_SM] / P_ATM, 1 - 1 / GAMMA) - 1;
    float mach = MACH_PER_OMEGA * x[OMEGA];
    float load = PSI_SCALE * head / (x[OMEGA] * x[OMEGA] * POLYNOMIAL(PSI_MAX, mach));
    float share = 1 - expf(POLYNOMIAL(BETA, mach) * (load - 1));
    return (Compressor){head, FLOW_SCALE * x[OMEGA] * POLYNOMIAL(PHI_MAX, mach) * share};
}

static inline void rates(const float *x, float current, float *slope) {
    Compressor air = compressor(x);
    float shortfall = K_AIR * current - air.flow;
    float volts = 0.6814f * current + 33.8741f + K_P * shortfall + K_I * x[Z];
    float drop = x[P_SM] - x[P_CA];
    slope[P_CA] = A_IN * drop - A_OUT * (x[P_CA] - P_SAT) - A_USE * current;
    slope[OMEGA] = B_VOLT * (volts - K_V * x[OMEGA]) - B_LOAD * air.head * air.flow / x[OMEGA];
    slope[P_SM] = (A_SM + A_SM / GAMMA * air.head) * (air.flow - K_IN * drop);
    slope[Z] = shortfall;
}

/* Classical Runge-Kutta, in place. */
static inline void step(float *x, float current) {
    const float reach[] = {DT / 2, DT / 2, DT};
    float slopes[4][STATES];
    rates(x, current, slopes[0]);
    for (int stage = 0; stage < 3; stage++) {
        float probe[STATES];
        for (int i = 0; i < STATES; i++) probe[i] = x[i] + reach[stage] * slopes[stage][i];
        rates(probe, current, slopes[stage + 1]);
    }
    for (int i = 0; i < STATES; i++)
        x[i] += DT / 6 * (slopes[0][i] + 2 * (slopes[1][i] + slopes[2][i]) + slopes[3][i]);
}

/* NaN fails each comparison, and so counts as a violation. */
static inline bool within_limits(const float *x, float current) {
    Compressor air = compressor(x);
    float ratio = x[P_SM] / P_ATM;
    bool oer = 2 * K_IN / K_AIR * (x[P_SM] - x[P_CA]) >= 1.9f * current;
    bool surge = ratio <= 50.0f * air.flow - 0.1f;
    bool choke = ratio >= 15.27f * air.flow + 0.6f;
    return oer && surge && choke;
}

/* Uniform within -1 and 1, from the 32-bit generator of Numerical Recipes. */
static inline float uniform(uint32_t *word) {
    *word = *word * 1664525u + 1013904223u;
    return (int32_t)*word * 0x1p-31f;
}

static bool rollout_passes(const float *start, float current, int horizon, uint32_t word) {
    float x[STATES];
    for (int i = 0; i < STATES; i++) x[i] = start[i];
    for (int steps = 0;; steps++) {
        if (!within_limits(x, current)) return false;
        if (steps == horizon) return true;
        step(x, current);
        for (int i = 0; i < STATES; i++)
            if (NOISE[i] > 0) x[i] += NOISE[i] * uniform(&word);
    }
}

int search(const float *state, float previous, float desired, const float *steady,
           int grid_size, int top, int horizon, int scenarios, const uint32_t *seeds) {
    int winner = -1;
    for (int index = 0; index <= top; index++) {
        float current = previous + (desired - previous) * index / (grid_size - 1);
        int passes = 0;
        for (int k = 0; k < scenarios; k++)
            passes += rollout_passes(state, current, horizon, seeds[SEED_WORDS * k]);
        if (passes == scenarios && steady[0] <= current && current <= steady[1]) winner = index;
    }
    return winner;
}
