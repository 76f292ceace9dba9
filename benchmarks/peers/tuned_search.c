/* The search of search.c, tuned by hand for the fuel cell with GCC's vector extensions.
 *
 * It is what a programmer who knows this one plant can do, and so the measure for rg_gym's generated kernel.
 *   - The grid is scanned from the top, and a current is dropped at its first violation.
 *   - A scenario has a SIMD lane, and each part of the equations is a short loop over a block of vectors.
 *   - The equations are rearranged by hand: one division for each evaluation, and polynomials in the speed itself.
 *   - The root and the exponential hold only in the ranges that this plant works in. A block that leaves them is run
 *     again with the C library's functions.
 * The noise comes from xoshiro128+, as rg_gym's does.
 */
#include <math.h>
#include <stdbool.h>
#include <string.h>

#include "air_path.h"

#ifdef __AVX512F__
enum { LANES = 16 };
#else
enum { LANES = 8 };
#endif
enum { BLOCK = 128, VECTORS = BLOCK / LANES };

typedef float Vector __attribute__((vector_size(sizeof(float) * LANES)));
typedef uint32_t Bits __attribute__((vector_size(sizeof(float) * LANES)));
typedef int32_t Mask __attribute__((vector_size(sizeof(float) * LANES)));

typedef struct {
    Vector x[STATES][VECTORS];     /* the state */
    Vector probe[STATES][VECTORS]; /* where the next stage of Runge-Kutta evaluates */
    Vector slopes[STATES][VECTORS]; /* the weighted sum of the stages so far */
    Vector head[VECTORS];
    Vector exponent[VECTORS];
    Vector flow_per_speed[VECTORS];
    Bits random[SEED_WORDS][VECTORS];
    Vector root_scales; /* for pressures from 2^ROOT_OCTAVE Pa up, an octave to a lane */
    Mask has_broken;
    Bits is_out_of_range;
} Block;

typedef enum { PASSES, FAILS, OUT_OF_RANGE } Verdict;

enum { ROOT_OCTAVE = 14, ROOT_OCTAVES = 8, MANTISSA_BITS = 23, ONE_BITS = 0x3F800000 };

/* Interpolants at Chebyshev points: m^(2/7) in m - 1.5 for m from 1 to 2, and 2^r for r from -0.5 to 0.5. */
static const float ROOT[] = {
    1.46298397e-03f, -2.66718699e-03f, 4.30969256e-03f, -8.71234576e-03f,
    1.94005997e-02f, -5.09249447e-02f, 2.13871274e-01f, 1.12282429e+00f};
static const float POWER_OF_TWO[] = {
    1.33908634e-03f, 9.67603192e-03f, 5.55035711e-02f, 2.40221075e-01f,
    6.93147188e-01f, 1.00000008e+00f};

#define ALWAYS_INLINE static inline __attribute__((always_inline))
#define TERMS(array) array, (int)(sizeof array / sizeof *array)
/* The empty statement keeps the compiler from merging the loops again. */
#define EACH_VECTOR(v) __asm__ volatile("" ::: "memory"); _Pragma("GCC unroll 2") for (int v = 0; v < VECTORS; v++)

/* `factor` times a polynomial of `unit * x`. The compiler multiplies both into the coefficients. */
ALWAYS_INLINE Vector scaled_polynomial(const float *terms, int count, double factor, double unit, Vector x) {
    Vector total = (Vector){0} + (float)(terms[0] * factor * pow(unit, count - 1));
#pragma GCC unroll 8
    for (int k = 1; k < count; k++) total = total * x + (float)(terms[k] * factor * pow(unit, count - 1 - k));
    return total;
}

ALWAYS_INLINE bool any_lane(Bits bits) {
    return memcmp(&bits, &(Bits){0}, sizeof bits) != 0;
}

/* (pressure / P_ATM)^(2/7) - 1. */
ALWAYS_INLINE Vector head_at(Vector pressure, Vector scales, bool is_careful, Bits *is_out_of_range) {
    if (is_careful) {
        for (int lane = 0; lane < LANES; lane++) pressure[lane] = powf(pressure[lane] / P_ATM, 1 - 1 / GAMMA);
        return pressure - 1;
    }
    Bits octave = ((Bits)pressure - (ONE_BITS + (ROOT_OCTAVE << MANTISSA_BITS))) >> MANTISSA_BITS;
    *is_out_of_range |= octave & -ROOT_OCTAVES;
    Vector mantissa = (Vector)(((Bits)pressure & ((1 << MANTISSA_BITS) - 1)) | ONE_BITS);
    return scaled_polynomial(TERMS(ROOT), 1, 1, mantissa - 1.5f) * __builtin_shuffle(scales, octave) - 1;
}

ALWAYS_INLINE Vector two_to_the(Vector x, bool is_careful, Bits *is_out_of_range) {
    if (is_careful) {
        for (int lane = 0; lane < LANES; lane++) x[lane] = exp2f(x[lane]);
        return x;
    }
    /* The sum leaves x + 64, rounded, in the low bits. The others tell whether x is within 64 of zero. */
    const Vector shifter = (Vector){0} + (0x1.8p23f + 64);
    Vector shifted = x + shifter;
    Bits whole = (Bits)shifted - (Bits)(shifter - 64);
    *is_out_of_range |= whole & -128;
    Vector near_one = scaled_polynomial(TERMS(POWER_OF_TWO), 0x1p-64, 1, x - (shifted - shifter));
    return (Vector)((Bits)near_one + (whole << MANTISSA_BITS));
}

/* Sets the head and the flow for each unit of speed, at the states `x`. */
ALWAYS_INLINE void compress(Block *block, Vector x[STATES][VECTORS], bool is_careful) {
    Bits is_out_of_range = block->is_out_of_range;
    EACH_VECTOR(v) block->head[v] = head_at(x[P_SM][v], block->root_scales, is_careful, &is_out_of_range);
    EACH_VECTOR(v) {
        Vector omega = x[OMEGA][v];
        Vector most_head = omega * omega * scaled_polynomial(TERMS(PSI_MAX), 1 / PSI_SCALE, MACH_PER_OMEGA, omega);
        Vector beta = scaled_polynomial(TERMS(BETA), M_LOG2E, MACH_PER_OMEGA, omega);
        block->exponent[v] = beta * (block->head[v] / most_head) - beta;
        block->flow_per_speed[v] = scaled_polynomial(TERMS(PHI_MAX), FLOW_SCALE, MACH_PER_OMEGA, omega);
    }
    EACH_VECTOR(v) {
        Vector lost = two_to_the(block->exponent[v], is_careful, &is_out_of_range);
        block->flow_per_speed[v] -= block->flow_per_speed[v] * lost;
    }
    block->is_out_of_range = is_out_of_range;
}

/* One of the four stages of Runge-Kutta. The first evaluates at the state itself, and so also checks the limits. */
ALWAYS_INLINE void run_stage(Block *block, int stage, float current, bool is_careful) {
    Vector(*x)[VECTORS] = stage == 0 ? block->x : block->probe;
    compress(block, x, is_careful);
    const float demand = K_AIR * current;
    const float inflow = A_OUT * P_SAT - A_USE * current;
    const float drive = B_VOLT * (0.6814f * current + 33.8741f);
    const float least_drop = 1.9f * K_AIR / (2 * K_IN) * current;
    Mask is_within = ~(Mask){0};
    EACH_VECTOR(v) {
        Vector head = block->head[v];
        Vector flow = block->flow_per_speed[v] * x[OMEGA][v];
        Vector drop = x[P_SM][v] - x[P_CA][v];
        if (stage == 0) { /* NaN fails each comparison */
            is_within &= drop >= least_drop;
            is_within &= x[P_SM][v] <= 50.0f * P_ATM * flow - 0.1f * P_ATM;
            is_within &= x[P_SM][v] >= 15.27f * P_ATM * flow + 0.6f * P_ATM;
        }
        Vector slope[STATES];
        slope[Z] = demand - flow;
        slope[P_CA] = inflow + A_IN * drop - A_OUT * x[P_CA][v];
        slope[OMEGA] = drive + B_VOLT * K_I * x[Z][v] - B_VOLT * K_V * x[OMEGA][v] + B_VOLT * K_P * slope[Z] -
                       B_LOAD * head * block->flow_per_speed[v];
        slope[P_SM] = (A_SM + A_SM / GAMMA * head) * (flow - K_IN * drop);
#pragma GCC unroll 4
        for (int i = 0; i < STATES; i++) {
            if (stage == 3) {
                block->x[i][v] += DT / 6 * (block->slopes[i][v] + slope[i]);
                continue;
            }
            block->slopes[i][v] = stage == 0 ? slope[i] : block->slopes[i][v] + 2 * slope[i];
            block->probe[i][v] = block->x[i][v] + (stage == 2 ? DT : DT / 2) * slope[i];
        }
    }
    if (stage == 0) block->has_broken = ~is_within;
}

/* xoshiro128+, by Blackman and Vigna. */
ALWAYS_INLINE Bits next_word(Bits *s) {
    Bits word = s[0] + s[3];
    Bits carry = s[1] << 9;
    s[2] ^= s[0];
    s[3] ^= s[1];
    s[1] ^= s[2];
    s[0] ^= s[3];
    s[2] ^= carry;
    s[3] = (s[3] << 11) | (s[3] >> 21);
    return word;
}

ALWAYS_INLINE void add_noise(Block *block) {
    EACH_VECTOR(v) {
        Bits s[SEED_WORDS] = {block->random[0][v], block->random[1][v], block->random[2][v], block->random[3][v]};
#pragma GCC unroll 4
        for (int i = 0; i < STATES; i++)
            if (NOISE[i] > 0) block->x[i][v] += NOISE[i] * 0x1p-31f * __builtin_convertvector((Mask)next_word(s), Vector);
#pragma GCC unroll 4
        for (int k = 0; k < SEED_WORDS; k++) block->random[k][v] = s[k];
    }
}

/* Up to BLOCK scenarios. Spare lanes repeat the last. */
ALWAYS_INLINE Verdict run_block(const float *state, float current, int horizon, int scenarios, const uint32_t *seeds,
                                bool is_careful) {
    Block block;
    block.is_out_of_range = (Bits){0};
    for (int lane = 0; lane < LANES; lane++)
        block.root_scales[lane] = pow(ldexp(1, ROOT_OCTAVE + lane) / P_ATM, 2.0 / 7);
    for (int k = 0; k < BLOCK; k++) {
        const uint32_t *seed = seeds + SEED_WORDS * (k < scenarios ? k : scenarios - 1);
        for (int i = 0; i < STATES; i++) block.x[i][k / LANES][k % LANES] = state[i];
        for (int i = 0; i < SEED_WORDS; i++) block.random[i][k / LANES][k % LANES] = seed[i];
    }
    for (int step = 0;; step++) {
        run_stage(&block, 0, current, is_careful);
        if (any_lane(block.is_out_of_range)) return OUT_OF_RANGE;
        if (any_lane((Bits)block.has_broken)) return FAILS;
        if (step == horizon) return PASSES;
        run_stage(&block, 1, current, is_careful);
        run_stage(&block, 2, current, is_careful);
        run_stage(&block, 3, current, is_careful);
        add_noise(&block);
    }
}

static bool all_pass(const float *state, float current, int horizon, int scenarios, const uint32_t *seeds) {
    for (int first = 0; first < scenarios; first += BLOCK) {
        const uint32_t *own = seeds + SEED_WORDS * first;
        Verdict verdict = run_block(state, current, horizon, scenarios - first, own, false);
        if (verdict == OUT_OF_RANGE) verdict = run_block(state, current, horizon, scenarios - first, own, true);
        if (verdict != PASSES) return false;
    }
    return true;
}

int search(const float *state, float previous, float desired, const float *steady,
           int grid_size, int top, int horizon, int scenarios, const uint32_t *seeds) {
    for (int index = top; index >= 0; index--) {
        float current = previous + (desired - previous) * index / (grid_size - 1);
        if (steady[0] <= current && current <= steady[1] && all_pass(state, current, horizon, scenarios, seeds))
            return index;
    }
    return -1;
}
