// The cavity filter. Step n launches the kernels in the order below, on the rows i < n.
#include "chain.cuh"
#include "table.cuh"

// Twice the least probability that the filter divides by, so that float32 cannot overflow.
constexpr double LEAST_WEIGHT = 1e-9;

// D holds i > j at C(i,2) + j; its diagonal is -w_i^2. `ceiling` carries the sign of its spin.
struct Filter {
    Lanes D;
    Lanes w;
    Lanes g;
    Lanes delta;
    Lanes ceiling;
    Lanes terms;
};

// Apply the last step's update to row i of D, and in the same pass find g_i and the terms of the
// mean whose second largest bit is i, up to order 3.
KERNEL cavity_rows(Table kappa, Filter filter, int n) {
    int i = this_row();
    Strided<float> D = filter.D.from(choose2(i));
    float delta = filter.delta[i], pair = kappa.pair(n, i);
    float with_D = 0, before = 0, after = 0;
    Cumulants triples = kappa.order >= 3 ? kappa.triples_of(n) : kappa.all();
    for (int j = 0; j < i; ++j) {
        // The newest row starts from zero, with delta = t, which gives -t delta_j.
        float entry = (i == n - 1 ? 0.0f : D[j]) - delta * filter.delta[j];
        D[j] = entry;
        if (kappa.order >= 3) {
            float triple = triples[choose2(i) + j];
            with_D += triple * entry;
            before += triple * filter.w[j];
        }
    }
    if (kappa.order >= 3)
        for (int j = i + 1; j < n; ++j) after += triples[choose2(j) + i] * filter.w[j];
    filter.g[i] = pair + before + after;
    filter.terms[i] = (pair + before) * filter.w[i] + with_D;
}

// Add order 4: the sums over j > k of kappa(n,i,j,k) w_j w_k and of kappa(n,i,j,k) D_jk.
KERNEL cavity_quadruples(Table kappa, Filter filter, int n) {
    int i = this_row();
    Cumulants quadruples = kappa.quadruples_of(n);
    float with_ww = 0, with_D = 0;
    for (int j = 1; j < n; ++j) {
        if (j == i) continue;
        Strided<float> D = filter.D.from(choose2(j));
        float with_w = 0;
        auto add = [&](int k, float quadruple) {
            with_w += quadruple * filter.w[k];
            with_D += quadruple * D[k];
        };
        int high = i > j ? i : j, low = i > j ? j : i;
        Cumulants lowest = quadruples.from(choose3(high) + choose2(low));
        Cumulants middle = quadruples.from(choose3(j) + i);
        for (int k = 0; k < low; ++k) add(k, lowest[k]);
        for (int k = i + 1; k < j; ++k) add(k, middle[choose2(k)]);
        with_ww += with_w * filter.w[j];
    }
    filter.g[i] += with_ww + with_D;
    filter.terms[i] += filter.w[i] * (with_ww / 3 + with_D);
}

// One thread a shot.
KERNEL cavity_decide(Chain chain, Table kappa, Filter filter, int n, double least_share) {
    double mean = kappa.mean(n);
    double low = least_share * (1 + mean) - 1, high = 1 - least_share * (1 - mean);
    double m = chain.clip(mean + sum(filter.terms, n), low, high);
    double s = chain.next_spin(n, m, n);
    filter.w[n] = filter.delta[n] = (float)(s / fmax(1 + s * m, LEAST_WEIGHT));
    filter.ceiling[n] = (float)(s / fmax(least_share * (1 + s * mean), LEAST_WEIGHT));
}

// delta = t D g, cut so that s_i w_i stays between a half and its ceiling.
KERNEL cavity_shift(Filter filter, int n) {
    int i = this_row();
    Strided<float> D = filter.D.from(choose2(i));
    float w = filter.w[i], Dg = -w * w * filter.g[i];
    for (int j = 0; j < i; ++j) Dg += D[j] * filter.g[j];
    for (int j = i + 1; j < n; ++j) Dg += filter.D[choose2(j) + i] * filter.g[j];
    float s = copysignf(1.0f, filter.ceiling[i]);
    float moved = s * fminf(fmaxf(s * (w + filter.w[n] * Dg), 0.5f), fabsf(filter.ceiling[i]));
    filter.delta[i] = moved - w;
    filter.w[i] = moved;
}
