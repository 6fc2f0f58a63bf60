// Taylor's and Stirling's series.
#pragma once

#define HALF_LOG_TWO_PI 0.91893853320467274178

// clang-format off
static const double INVERSE_FACTORIALS[] = {
    1, 1, 1. / 2, 1. / 6, 1. / 24, 1. / 120, 1. / 720, 1. / 5040, 1. / 40320, 1. / 362880,
    1. / 3628800, 1. / 39916800, 1. / 479001600, 1. / 6227020800., 1. / 87178291200.,
    1. / 1307674368000., 1. / 20922789888000., 1. / 355687428096000., 1. / 6402373705728000.,
    1. / 121645100408832000., 1. / 2432902008176640000., 1. / 51090942171709440000.};

static const double INVERSE_ODD_NUMBERS[] = {
    1, 1. / 3, 1. / 5, 1. / 7, 1. / 9, 1. / 11, 1. / 13, 1. / 15, 1. / 17, 1. / 19, 1. / 21,
    1. / 23, 1. / 25, 1. / 27, 1. / 29, 1. / 31, 1. / 33};

// The Bernoulli numbers B(2k), over 2k (2k - 1) and over 2k.
static const double STIRLING_LOG_GAMMA[] = {
    1. / 12, -1. / 360, 1. / 1260, -1. / 1680, 1. / 1188, -691. / 360360, 1. / 156};
static const double STIRLING_PSI[] = {
    1. / 12, -1. / 120, 1. / 252, -1. / 240, 1. / 132, -691. / 32760, 1. / 12};
// clang-format on
