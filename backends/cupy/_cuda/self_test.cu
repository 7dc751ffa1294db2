// Shows that kernels compile and run on a device.
#include "lanes.cuh"

KERNEL diagonal(float* matrix, float value) {
    matrix[this_row() * WIDTH + this_shot()] = this_row() == this_shot() ? value : 0.0f;
}
