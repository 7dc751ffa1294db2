// The chain rule, which every method walks: drawing bits, or scoring given ones.
// There is one decision for each bit of a shot, so it can afford double precision.
#include "lanes.cuh"

// The arrays have a row for each shot, as on the host. Without uniforms, the bits are scored.
struct Chain {
    const float* uniforms;
    unsigned char* bits;
    bool* clipped;
    double* log_prob;
    int n_bits;
    int n_uniforms;

    __device__ unsigned char& bit(int column) const { return bits[this_shot() * n_bits + column]; }
    __device__ float uniform(int step) const { return uniforms[this_shot() * n_uniforms + step]; }

    // `value` within bounds, NaN too. A shot counts as clipped if more than rounding was cut.
    __device__ double clip(double value, double low, double high) const {
        double kept = fmin(fmax(value, low), high);
        if (!(fabs(kept - value) <= 1e-6)) clipped[this_shot()] = true;
        return kept;
    }

    // Draw or read the spin of one step, whose conditional mean is `mean`.
    __device__ double next_spin(int step, double mean, int column) const {
        if (uniforms) bit(column) = uniform(step) >= (1 + mean) / 2;
        double spin = 1.0 - 2.0 * bit(column);
        if (!uniforms) log_prob[this_shot()] += log((1 + spin * mean) / 2);
        return spin;
    }
};

__device__ inline double sum(Lanes terms, int count) {
    double total = 0;
    for (int i = 0; i < count; ++i) total += terms[i];
    return total;
}

KERNEL chain_start(Chain chain) {
    chain.clipped[this_shot()] = false;
    chain.log_prob[this_shot()] = 0;
}
