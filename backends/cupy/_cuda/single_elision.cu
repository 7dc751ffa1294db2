// Single elision, where G[i+1][n] E1[i][j] stands in for the marginal without i and j.
// Step n launches `single_terms`, `elision_decide` and `single_extend`.
#include "elision.cuh"

// The terms of B whose second largest bit is i.
KERNEL single_terms(Table kappa, Marginals marginals, int n) {
    int i = this_row();
    float z = marginals.z[i], reach = z * marginals.G(i + 1, n), pair = kappa.pair(n, i);
    float with_triples = 0;
    if (kappa.order >= 3) {
        Cumulants triples = kappa.triples_of(n).from(choose2(i));
        Strided<float> E1 = marginals.E1(i);
        for (int j = 0; j < i; ++j) with_triples += triples[j] * marginals.z[j] * E1[j];
    }
    marginals.terms[i] = pair * z * marginals.E1(n)[i] + reach * with_triples;
    marginals.growth[i] = pair * reach;
}

KERNEL single_extend(Table kappa, Marginals marginals, int n) {
    int e = this_row();
    Strided<float> E1 = marginals.E1(e);
    float before = 0, after = 0;
    for (int j = 0; j < e; ++j) before += kappa.pair(n, j) * marginals.z[j] * E1[j];
    for (int i = e + 1; i < n; ++i) after += marginals.growth[i] * marginals.E1(i)[e];
    marginals.extend(n, e, marginals.G(e + 1, n) * before + after);
}
