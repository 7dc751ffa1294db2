// What single and double elision share.
//
// G[a][b] covers bits a..b-1, and E1[n][e] bits 0..n-1 without e. Each is divided by the drawn
// conditionals of its bits, so that the marginal of all n bits is 1 and float32 keeps its range.
#include "chain.cuh"
#include "table.cuh"

// Keeps a ratio finite in a shot that is impossible anyway.
constexpr double TINY = 1e-30;

// At step n, `terms` sum to B, `reach` is z_i G[i+1][n], and G[l][n+1] gains z_n times the sum of
// `growth`_j G[l][j]. `carry` is the drawn outcome's own probability over its conditional one.
struct Marginals {
    Lanes z;
    Lanes carry;
    Lanes stretches;
    Lanes singles;
    Lanes terms;
    Lanes reach;
    Lanes growth;

    __device__ float& G(int a, int b) const { return stretches[choose2(b + 1) + a]; }
    __device__ Strided<float> E1(int n) const { return singles.from(choose2(n)); }

    // Add bit n to G[e] and to E1[.][e], which gains z_n times `E1_sum`.
    __device__ void extend(int n, int e, float E1_sum) const {
        float G_sum = 0;
        for (int j = e; j < n; ++j) G_sum += growth[j] * G(e, j);
        G(e, n + 1) = fmaxf(carry[0] * G(e, n) + z[n] * G_sum, 0.0f);
        E1(n + 1)[e] = fmaxf(carry[0] * E1(n)[e] + z[n] * E1_sum, 0.0f);
    }
};

// One thread a shot. It also writes the entries of G and E1 that need no sum.
KERNEL elision_decide(Chain chain, Table kappa, Marginals marginals, int n) {
    double mean = kappa.mean(n);
    double m = chain.clip(mean + sum(marginals.terms, n), -1, 1);
    double s = chain.next_spin(n, m, n);
    double scale = 1 / fmax(1 + s * m, TINY);
    marginals.z[n] = (float)(s * scale);
    marginals.G(n, n + 1) = marginals.carry[0] = (float)((1 + s * mean) * scale);
    marginals.E1(n + 1)[n] = marginals.G(n, n) = marginals.G(n + 1, n + 1) = 1;
}
