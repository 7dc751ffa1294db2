// Order 2: the runs of the schedule, and what its products need besides cuBLAS.
#include "likelihood.cuh"

// The mean square of a shot's normals keeps the fraction `spread` of its distance from 1.
KERNEL field_steady(Sites sites, Lanes work, float spread) {
    double square = 0;
    for (int h = 0; h < sites.n_normals; ++h) square += work[h] * work[h];
    square = fmax(square / sites.n_normals, LEAST_PROBABILITY);
    float scale = (float)sqrt(fmax(spread + (1 - spread) / square, 0.0));
    for (int h = 0; h < sites.n_normals; ++h) work[h] *= scale;
}

KERNEL field_clear(Lanes work, int target) { work[target + this_row()] = 0; }

KERNEL field_add(Lanes work, int target, Lanes product) {
    work[target + this_row()] += product[this_row()];
}

// One thread a shot. `gains` is a square matrix of `size` rows, and `qs` holds two a site.
KERNEL field_run(Chain chain, Sites sites, const float* qs, Lanes work, const float* gains,
                 int size, int first, int row) {
    Strided<float> run = work.from(row);
    for (int j = 0; j < size; j += 2) {
        int n = first + j / 2;
        double x[2], q[] = {qs[2 * n], qs[2 * n + 1]};
        for (int a = 0; a < 2; ++a) {
            float sum = run[j + a] + sites.means[2 * n + a];
            for (int i = 0; i < j; ++i) sum += gains[(j + a) * size + i] * run[i];
            x[a] = sum;
        }
        Table<2> series = draw_site<2>(chain, sites, n, x, q);
        double once[] = {series.at[1][0], series.at[0][1]};
        double twice[] = {series.at[2][0], series.at[0][2]}, square = 1;
        for (int a = 0; a < 2; ++a) square += (x[a] * x[a] * (twice[a] - once[a] * once[a]) - once[a]) / 2;
        double jitter = sqrt(fmax(square, 0.0));
        int digits = (int)(chain.uniform(n) * (1 << 23));
        for (int a = 0; a < 2; ++a) run[j + a] = (float)((digits & 2 >> a ? -jitter : jitter) - x[a] * once[a]);
    }
}
