// The distribution of one site's outcome, as in likelihood.py, and what else both orders share.
#include "chain.cuh"

// Keeps a ratio finite where an outcome is all but impossible.
constexpr double LEAST_PROBABILITY = 1e-9;
constexpr int TOO_MANY = 255;

struct Sites {
    const float* means;
    const float* dark_rates;
    const int* owners;
    int count;
    int n_normals;
    int has_counts;
};

// Entry [i][j] goes with i derivatives along a site's first axis, and j along its second.
template <int degree>
struct Table {
    double at[degree + 1][degree + 1];
};

KERNEL field_clear_bits(Chain chain) { chain.bit(this_row()) = 0; }

KERNEL field_normals(Chain chain, Sites sites, Lanes normals) {
    normals[this_row()] = normcdfinvf(chain.uniform(sites.count + this_row()));
}

// The next power of z in every series A0^i A1^j F, given that in F.
template <int degree>
__device__ Table<degree> extended(const Table<degree>& before, double F, const double* q) {
    Table<degree> now = {};
    for (int i = 0; i <= degree; ++i) {
        for (int j = 0; i + j <= degree; ++j) {
            int a = i - (i && !j), b = j - (j > 0);
            double change = now.at[a][b] - before.at[a][b];
            now.at[i][j] = i + j ? (1 - q[j > 0]) * before.at[i][j] + change : F;
        }
    }
    return now;
}

// Draw site n, add its outcome to its owner's, and give the outcome's series over its probability.
template <int degree>
__device__ Table<degree> draw_site(Chain chain, Sites sites, int n, const double* x, const double* q) {
    double dark = sites.dark_rates[n], uniform = chain.uniform(n);
    double F = exp(-(x[0] * x[0] + x[1] * x[1]) / 2 - dark) * sqrt(q[0] * q[1]);
    Table<degree> kept = {}, series = {};
    int outcome = 0;
    if (sites.has_counts) {
        double S[2] = {}, T[2] = {}, total = 0, last = 0;
        for (int k = 0; k <= TOO_MANY; ++k) {
            double gained = chain.clip(F, 0, 1), next = dark * F;
            series = extended(series, F, q);
            if (F > LEAST_PROBABILITY) outcome = k, kept = series;
            total += gained;
            if (total > uniform || (total >= 0.5 && gained + last <= LEAST_PROBABILITY)) break;
            if (k == TOO_MANY) outcome = k;
            for (int a = 0; a < 2; ++a) {
                S[a] = F + (1 - q[a]) * S[a];
                T[a] = S[a] + (1 - q[a]) * T[a];
                next += ((1 - q[a]) * S[a] + q[a] * x[a] * x[a] * T[a]) / 2;
            }
            F = next / (k + 1), last = gained;
        }
    } else {
        F = chain.clip(F, 0, 1);
        outcome = uniform >= F;
    }
    double c = outcome ? -F / fmax(1 - F, LEAST_PROBABILITY) : 1;
    double probability = fmax(kept.at[0][0], LEAST_PROBABILITY);
    for (int i = 0; i <= degree; ++i) {
        for (int j = 0; j <= degree; ++j) kept.at[i][j] = sites.has_counts ? kept.at[i][j] / probability : c;
    }
    kept.at[0][0] = 1;
    int sum = chain.bit(sites.owners[n]) + outcome, most = sites.has_counts ? TOO_MANY : 1;
    chain.bit(sites.owners[n]) = (unsigned char)(sum < most ? sum : most);
    return kept;
}
