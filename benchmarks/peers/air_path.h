/* The fuel cell's constants, as in air_path.py, and the function that each search in C provides. */
#include <stdint.h>

enum { P_CA, OMEGA, P_SM, Z, STATES };

static const float DT = 0.01f;
static const float NOISE[STATES] = {50.0f, 10.0f, 50.0f, 0.0f};

static const float P_ATM = 101325.0f;
static const float P_SAT = 47066.5f;
static const float GAMMA = 1.4f;
static const float K_IN = 0.36293861487e-5f;
static const float K_AIR = 2.73817383489e-4f;
static const float K_V = 0.0153f;
static const float K_P = 100.0f;
static const float K_I = 500.0f;
static const float A_IN = 36.5762225817f;
static const float A_OUT = 3.06334575158f;
static const float A_USE = 289.745399137f;
static const float A_SM = 4295637.96810f;
static const float B_VOLT = 367.5f;
static const float B_LOAD = 7.4798e9f;
static const float MACH_PER_OMEGA = 3.220151199e-04f;
static const float PSI_SCALE = 4.821171677e+07f;
static const float FLOW_SCALE = 5.576605195e-03f;

/* The compressor map, as polynomials in the Mach number with the highest power first. */
static const float PHI_MAX[] = {
    -3.699056149e-5f, 2.7039932787e-4f, -5.3623540171e-4f, -4.636845793e-5f, 2.21194680963e-3f};
static const float BETA[] = {1.76566519766f, -1.34836801555f, 2.44418790092f};
static const float PSI_MAX[] = {
    -0.00978754892f, 0.10580782155f, -0.42936513568f, 0.80120999043f, -0.68344136822f, 0.43331043049f};

enum { SEED_WORDS = 4 };

/* The highest point of the grid, up to `top`, that passes every scenario, or -1. `steady` holds the lowest and the
 * highest current that pass the steady-state check, and `seeds` holds SEED_WORDS words for each scenario. */
int search(const float *state, float previous, float desired, const float *steady,
           int grid_size, int top, int horizon, int scenarios, const uint32_t *seeds);
