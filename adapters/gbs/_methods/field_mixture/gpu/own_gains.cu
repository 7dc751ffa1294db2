// Order 3: carry one Gaussian, matched in mean and covariance at each site.
//
// The block G[k][n] of gains is worked out when step n needs it, from the columns of the earlier
// steps, as a left-looking Cholesky does.
#include "likelihood.cuh"

// As in likelihood.py.
constexpr double REACH = 20;

struct Field {
    Sites sites;
    const float* excess;
    const float* loadings;
};

// `y` is the displacement drawn. `sites` holds a site's numbers at the offsets below. `gains` holds
// G[k][n], k > n, row by row at 4 (C(k,2) + n).
struct Gaussian {
    Lanes normals;
    Lanes y;
    Lanes sites;
    Lanes gains;
};

// u and H as revised, then as first matched; the dropped cumulants, from all-x to all-p; the
// evidence on the site, and the room left for more.
enum { U = 0, H = 2, FIRST = 5, THIRD = 10, FOURTH = 14, SCORE = 19, CURVATURE = 21, ROOM = 24 };
constexpr int PER_SITE = 25;

struct Block {
    float xx, xp, px, pp;

    __device__ Block transposed() const { return {xx, px, xp, pp}; }
    __device__ Block operator-(Block b) const {
        return {xx - b.xx, xp - b.xp, px - b.px, pp - b.pp};
    }
    __device__ Block operator*(Block b) const {
        return {xx * b.xx + xp * b.px, xx * b.xp + xp * b.pp,
                px * b.xx + pp * b.px, px * b.xp + pp * b.pp};
    }
};

__device__ inline Block general(Strided<float> at) { return {at[0], at[1], at[2], at[3]}; }
__device__ inline Block symmetric(Strided<float> at) { return {at[0], at[1], at[1], at[2]}; }

KERNEL field_displace(Field field, Gaussian state) {
    int k = this_row();
    for (int row = 2 * k; row < 2 * k + 2; ++row) {
        const float* loadings = field.loadings + (long long)row * field.sites.n_normals;
        float y = field.sites.means[row];
        for (int h = 0; h < field.sites.n_normals; ++h) y += loadings[h] * state.normals[h];
        state.y[row] = y;
    }
}

__device__ inline Block coupling(Field field, int k, int n) {
    long long size = 2 * field.sites.count;
    const float* at = field.excess + 2 * k * size + 2 * n;
    return {at[0], at[1], at[size], at[size + 1]};
}

__device__ inline Block gain(Gaussian state, int k, int n) {
    return general(state.gains.from(4 * (choose2(k) + n)));
}

__device__ inline int binomial(int n, int k) {
    int value = k >= 0;
    for (int i = 0; i < k; ++i) value = value * (n - i) / (i + 1);
    return value;
}

// The derivatives of the log probability: first those of the probability, then cumulants from these moments.
__device__ inline Table<4> log_derivatives(const double* x, const Table<4>& series) {
    const int hermite[5][5] = {{1}, {0, -1}, {0, -1, 1}, {0, 0, 3, -1}, {0, 0, 3, -6, 1}};
    Table<4> moments = {}, cumulants = {};
    for (int i = 0; i <= 4; ++i) {
        for (int j = !i; i + j <= 4; ++j) {
            double value = 0, left = i % 2 ? x[0] : 1;
            for (int a = (i + 1) / 2; a <= i; ++a, left *= x[0] * x[0]) {
                double right = j % 2 ? x[1] : 1;
                for (int b = (j + 1) / 2; b <= j; ++b, right *= x[1] * x[1]) {
                    value += hermite[i][a] * hermite[j][b] * left * right * series.at[a][b];
                }
            }
            moments.at[i][j] = value;
            for (int a = 0; a <= i; ++a) {
                for (int b = 0; b <= j; ++b) {
                    int ways = i ? binomial(i - 1, a - 1) * binomial(j, b) : binomial(j - 1, b - 1);
                    value -= ways * cumulants.at[a][b] * moments.at[i - a][j - b];
                }
            }
            cumulants.at[i][j] = value;
        }
    }
    return cumulants;
}

// One derivative along y. A symmetric tensor's entry depends only on how many indices are p.
__device__ inline float along_y(const Table<4>& table, const double W[2][2], int degree, int n_p) {
    double entries[5];
    for (int j = 0; j <= degree; ++j) entries[j] = table.at[degree - j][j];
    for (int left = degree; left > 0; --left) {
        int p = left <= n_p;
        for (int j = 0; j < left; ++j) entries[j] = W[0][p] * entries[j] + W[1][p] * entries[j + 1];
    }
    return (float)entries[0];
}

// One thread a shot.
KERNEL field_decide(Chain chain, Field field, Gaussian state, int n) {
    Block own = coupling(field, n, n);
    double xx = 1.0 + own.xx, xp = own.px, pp = 1.0 + own.pp;
    double x = state.y[2 * n], p = state.y[2 * n + 1];
    for (int m = 0; m < n; ++m) {
        Strided<float> earlier = state.sites.from(PER_SITE * m);
        Block G = gain(state, n, m);
        Block change = G * symmetric(state.sites.from(PER_SITE * m + H)) * G.transposed();
        x += G.xx * earlier[U] + G.xp * earlier[U + 1];
        p += G.px * earlier[U] + G.pp * earlier[U + 1];
        xx -= change.xx, xp -= change.xp, pp -= change.pp;
    }
    if (field.sites.has_counts) {
        double x0 = state.y[2 * n], p0 = state.y[2 * n + 1];
        double moved = (x - x0) * (x - x0) + (p - p0) * (p - p0) + fabs(xx - 1 - own.xx) + fabs(pp - 1 - own.pp);
        if (!(moved < REACH * (2 + own.xx + own.pp))) {
            x = x0, p = p0, xx = 1.0 + own.xx, xp = own.px, pp = 1.0 + own.pp;
            chain.clipped[this_shot()] = true;
        }
    }
    double angle = atan2(2 * xp, xx - pp) / 2, radius = hypot((xx - pp) / 2, xp);
    double q[] = {1 / fmax((xx + pp) / 2 + radius, 0.5), 1 / fmax((xx + pp) / 2 - radius, 0.5)};
    double W[2][2] = {{sqrt(q[0]) * cos(angle), sqrt(q[0]) * sin(angle)},
                      {-sqrt(q[1]) * sin(angle), sqrt(q[1]) * cos(angle)}};
    double turned[] = {W[0][0] * x + W[0][1] * p, W[1][0] * x + W[1][1] * p};
    Table<4> table = log_derivatives(turned, draw_site<4>(chain, field.sites, n, turned, q));

    Strided<float> site = state.sites.from(PER_SITE * n);
    for (int i = 0; i < 5; ++i) {
        site[FIRST + i] = site[U + i] = i < 2 ? along_y(table, W, 1, i) : -along_y(table, W, 2, i - 2);
        if (i < 4) site[THIRD + i] = along_y(table, W, 3, i);
        site[FOURTH + i] = along_y(table, W, 4, i);
        site[SCORE + i] = 0;
    }
    site[ROOM] = 1;
}

// The gains of each later site k on site n.
KERNEL field_gains(Field field, Gaussian state, int n) {
    int k = n + 1 + this_row();
    Block G = coupling(field, k, n);
    for (int m = 0; m < n; ++m) {
        Block weighted = gain(state, k, m) * symmetric(state.sites.from(PER_SITE * m + H));
        G = G - weighted * gain(state, n, m).transposed();
    }
    Strided<float> out = state.gains.from(4 * (choose2(k) + n));
    out[0] = G.xx, out[1] = G.xp, out[2] = G.px, out[3] = G.pp;
}

// Add site n's outcome to the evidence on each earlier site.
KERNEL field_inform(Gaussian state, int n) {
    Strided<float> site = state.sites.from(PER_SITE * this_row());
    Strided<float> latest = state.sites.from(PER_SITE * n);
    Block G = gain(state, n, this_row());
    Block bend = G.transposed() * symmetric(state.sites.from(PER_SITE * n + H)) * G;
    float x = G.xx * latest[U] + G.px * latest[U + 1], p = G.xp * latest[U] + G.pp * latest[U + 1];
    float room = site[ROOM];
    site[SCORE] += room * x;
    site[SCORE + 1] += room * p;
    site[CURVATURE] += room * ((1 - room) * x * x - bend.xx);
    site[CURVATURE + 1] += room * ((1 - room) * x * p - bend.xp);
    site[CURVATURE + 2] += room * ((1 - room) * p * p - bend.pp);
}

// Set each site's u and H from the evidence on it.
KERNEL field_revise(Gaussian state) {
    Strided<float> site = state.sites.from(PER_SITE * this_row());
    float x = site[SCORE], p = site[SCORE + 1];
    // The off-diagonal entry stands twice in each contraction.
    float S[] = {(x * x + site[CURVATURE]) / 2, x * p + site[CURVATURE + 1],
                 (p * p + site[CURVATURE + 2]) / 2};
    float change[5] = {}, moved = 0, own = (float)LEAST_PROBABILITY;
    for (int i = 0; i < 3; ++i) {
        change[H + i] = -site[THIRD + i] * x - site[THIRD + i + 1] * p;
        for (int j = 0; j < 3; ++j) {
            if (i < 2) change[U + i] += site[THIRD + i + j] * S[j];
            change[H + i] -= site[FOURTH + i + j] * S[j];
        }
        moved += (1 + i % 2) * change[H + i] * change[H + i];
        own += (1 + i % 2) * site[FIRST + H + i] * site[FIRST + H + i];
    }
    float size = sqrtf(moved / own);
    site[ROOM] = fmaxf(1 - size, 0);
    for (int i = 0; i < 5; ++i) site[U + i] = site[FIRST + i] + change[i] / fmaxf(size, 1);
}
