// Double elision, around two cuBLAS products a step. E2[n][e][d] is bits 0..n-1 without e > d.
//
// Step a starts by multiplying rows of the table into two operands that E2[a] makes:
//   W[k,l] = z_k z_l E2[a][k][l] gives  T3[n,a], T4[n,a] and T5[n,i,a],
//       its sums with kappa(n,.,.), kappa(n,a,.,.) and kappa(n,i,a,.,.);
//   Z[j][e] = z_j E2[a][j,e], zero where j = e, gives  V[n,a][e] and U[n,a][e],
//       its sums over j with kappa(n,j) and kappa(n,a,j).
// They are kept for every later step n. Then come `double_terms`, `elision_decide`,
// `double_extend` and `double_extend_pairs`.
#include "elision.cuh"

struct Pairs {
    Lanes doubles;
    Lanes W;
    Lanes Z;
    Lanes from_W;
    Lanes from_Z;

    __device__ Strided<float> E2(int n) const { return doubles.from(choose3(n)); }
};

// Where the products of step a start in `from_W` and `from_Z`. There are none from W for a < 2,
// and none from Z for a < 1.
struct Layout {
    const long long* W_starts;
    const long long* Z_starts;
    int n_bits;
    int order;

    __device__ long long T3(int n, int a) const { return W_starts[a] + n - a; }
    __device__ long long T4(int n, int a) const { return T3(n_bits, a) + n - a - 1; }
    __device__ long long T5(int n, int i, int a) const {
        return T4(n_bits, a) + choose2(n - a - 1) + i - a - 1;
    }
    __device__ long long V(int n, int a) const { return Z_starts[a] + (long long)(n - a) * a; }
    __device__ long long U(int n, int a) const { return V(n_bits + n - a - 1, a); }
};

// The terms of B that go with bit i, and what bit i adds to G.
KERNEL double_terms(Table kappa, Layout at, Marginals marginals, Pairs pairs, int n) {
    int i = this_row();
    float z = marginals.z[i], reach = z * marginals.G(i + 1, n), pair = kappa.pair(n, i);
    float higher = at.order >= 4 && i >= 2 ? pairs.from_W[at.T4(n, i)] : 0.0f;
    if (at.order >= 5)
        for (int j = 2; j < i; ++j)
            higher += marginals.z[j] * marginals.G(j + 1, i) * pairs.from_W[at.T5(n, i, j)];
    float third = i == 1 ? pairs.from_W[at.T3(n, n)] : 0.0f;
    marginals.terms[i] = pair * z * marginals.E1(n)[i] + third + reach * higher;

    Cumulants triples = kappa.triples_of(n).from(i);
    float later = 0;
    for (int a = i + 1; a < n; ++a) {
        // Another thread is writing reach[a].
        float reach_a = marginals.z[a] * marginals.G(a + 1, n);
        later += triples[choose2(a)] * reach_a * marginals.G(i + 1, a);
    }
    marginals.growth[i] = pair * reach + z * later;
    marginals.reach[i] = reach;
}

KERNEL double_extend(Layout at, Marginals marginals, Pairs pairs, int n) {
    int e = this_row();
    float total = pairs.from_Z[at.V(n, n) + e];
    if (e >= 2) total += marginals.G(e + 1, n) * pairs.from_W[at.T3(n, e)];
    for (int a = e + 1; a < n; ++a) total += marginals.reach[a] * pairs.from_Z[at.U(n, a) + e];
    marginals.extend(n, e, total);
}

// E2[n+1][e][d] for d < e <= n, and the next step's operands.
KERNEL double_extend_pairs(Table kappa, Layout at, Marginals marginals, Pairs pairs, int n) {
    int d = this_row(), e = this_column();
    long long size = n + 1, place = choose2(e) + d;
    if (d == e) pairs.Z[e * size + e] = 0;
    if (d >= e) return;
    float entry;
    if (e == n) {
        entry = marginals.E1(n)[d];
    } else {
        float total = marginals.G(e + 1, n) * pairs.from_Z[at.V(n, e) + d];
        // The longest loop of the method, so it steps through E2 rather than ranking each entry.
        Strided<float> E2 = pairs.E2(e + 1).from(place);
        for (int i = e + 1; i < n; ++i) {
            total += kappa.pair(n, i) * marginals.reach[i] * E2[0];
            E2 = E2.from(choose2(i));
        }
        entry = fmaxf(marginals.carry[0] * E2[0] + marginals.z[n] * total, 0.0f);
    }
    pairs.E2(n + 1)[place] = entry;
    pairs.W[place] = marginals.z[e] * marginals.z[d] * entry;
    pairs.Z[e * size + d] = marginals.z[e] * entry;
    pairs.Z[d * size + e] = marginals.z[d] * entry;
}
