// The window and the exact sampler: one thread looks up every conditional of a shot.
#include "chain.cuh"

struct Network {
    const int* sequence;
    const int* parents;
    const int* n_parents;
    const long long* offsets;
    const double* p_one;
    int most_parents;
};

KERNEL window_walk(Chain chain, Network network) {
    for (int step = 0; step < chain.n_bits; ++step) {
        const int* parents = network.parents + (long long)step * network.most_parents;
        long long pattern = 0;
        for (int digit = 0; digit < network.n_parents[step]; ++digit)
            pattern |= (long long)chain.bit(parents[digit]) << digit;
        double p_one = network.p_one[network.offsets[step] + pattern];
        chain.next_spin(step, 1 - 2 * p_one, network.sequence[step]);
    }
}
