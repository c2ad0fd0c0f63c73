/* An orbit that decays by drag, with the drag coefficient of each species from an export.
 *
 * Usage: orbit HOURS. It prints a row of CSV every ten seconds. The air and the telescope are
 * plausible, not measured: the air is at one temperature, and the area shown to it is constant.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "drag_H.h"
#include "drag_He.h"
#include "drag_N.h"
#include "drag_N2.h"
#include "drag_O.h"
#include "drag_O2.h"

enum { SPECIES = 6, INPUTS = DRAG_O_INPUTS };
enum { X, Y, VX, VY, SLOWED, DOUBT, STATE }; /* the last two: speed lost to drag, and its error */

static const double GM = 3.986004418e14, EARTH = 6371e3, GAS = 8.314462618, AVOGADRO = 6.02214076e23;
static const double HEIGHT = 550e3, BASE = 200e3, GRAVITY = 8.7, AIR = 1150.0; /* m, m/s2, K */
static const double AREA = 70.0, MASS = 11110.0, TILT = 0.5, STEP = 10.0; /* m2, kg, rad, s */

static const struct {
    int (*predict)(size_t, const double *, double *, double *);
    double molar_mass, molecules; /* kg, and the number in a cubic metre at the base */
} species[SPECIES] = {
    {drag_O_predict, 15.999e-3, 4e15},    {drag_O2_predict, 31.998e-3, 2e14},
    {drag_N_predict, 14.007e-3, 2e13},    {drag_N2_predict, 28.014e-3, 3e15},
    {drag_He_predict, 4.0026e-3, 1.3e13}, {drag_H_predict, 1.008e-3, 1.6e11},
};

typedef struct {
    double x[INPUTS];      /* of the exports */
    double push[SPECIES];  /* each one's deceleration, for a drag coefficient of 1 */
    int outside;           /* whether any was extrapolated */
} Flow;

/* The telescope holds still against the stars, so the flow circles it once an orbit. */
static Flow rates(const double *state, double *rate)
{
    const double radius = hypot(state[X], state[Y]), speed = hypot(state[VX], state[VY]);
    const double along = state[VX] / speed, across = state[VY] / speed;
    const double yaw = atan2(across * cos(TILT), along), pitch = asin(across * sin(TILT));
    Flow flow = {{speed, 290.0 + 45.0 * along, AIR, 0.9, 0.9, yaw, pitch, 45.0}, {0.0}, 0};

    rate[SLOWED] = rate[DOUBT] = 0.0;
    for (int k = 0; k < SPECIES; k++) {
        const double mass = species[k].molar_mass;
        const double thinning = exp(-mass * GRAVITY * (radius - EARTH - BASE) / (GAS * AIR));
        const double density = species[k].molecules * thinning * mass / AVOGADRO;
        double coefficient, deviation;
        flow.outside |= species[k].predict(1, flow.x, &coefficient, &deviation) != DRAG_O_INSIDE;
        flow.push[k] = 0.5 * density * speed * speed * AREA / MASS;
        rate[SLOWED] += flow.push[k] * coefficient;
        rate[DOUBT] += flow.push[k] * deviation; /* as if the errors never cancelled */
    }
    rate[X] = state[VX];
    rate[Y] = state[VY];
    rate[VX] = -GM * state[X] / (radius * radius * radius) - rate[SLOWED] * along;
    rate[VY] = -GM * state[Y] / (radius * radius * radius) - rate[SLOWED] * across;
    return flow;
}

/* One step of the classical Runge-Kutta method, from the first of its four rates. */
static void advance(double *state, double rate[4][STATE])
{
    for (int stage = 1; stage < 4; stage++) {
        double trial[STATE];
        for (int i = 0; i < STATE; i++)
            trial[i] = state[i] + (stage < 3 ? STEP / 2 : STEP) * rate[stage - 1][i];
        rates(trial, rate[stage]);
    }
    for (int i = 0; i < STATE; i++)
        state[i] += STEP / 6 * (rate[0][i] + 2 * rate[1][i] + 2 * rate[2][i] + rate[3][i]);
}

int main(int argc, char **argv)
{
    const double hours = argc == 2 ? atof(argv[1]) : 0.0;
    double state[STATE] = {EARTH + HEIGHT, 0.0, 0.0, sqrt(GM / (EARTH + HEIGHT)), 0.0, 0.0};
    if (!(hours > 0.0)) return fputs("Usage: orbit HOURS\n", stderr), 2;

    puts("seconds,axis,slowed,doubt,outside,Umag,Ts,Ta,alphan,sigmat,theta,phi,panang,O,O2,N,N2,He,H");
    for (double seconds = 0.0; seconds <= 3600.0 * hours; seconds += STEP) {
        double rate[4][STATE];
        const Flow flow = rates(state, rate[0]);
        const double axis = 1.0 / (2.0 / hypot(state[X], state[Y]) - flow.x[0] * flow.x[0] / GM);
        printf("%.0f,%.6f,%.12g,%.6g,%d", seconds, axis, state[SLOWED], state[DOUBT], flow.outside);
        for (int i = 0; i < INPUTS; i++) printf(",%.12g", flow.x[i]);
        for (int k = 0; k < SPECIES; k++) printf(",%.12g", flow.push[k]);
        putchar('\n');
        advance(state, rate);
    }
    return 0;
}
