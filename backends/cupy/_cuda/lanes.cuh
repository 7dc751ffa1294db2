// How threads map to shots.
//
// A block is WIDTH shots, one a thread. The grid is rows x columns x blocks of shots, so blocks
// that run together work on the same shots and share the cache. Within one launch no thread reads
// or writes what another writes: there is no shared memory, no barrier and no atomic. So the order
// of the threads cannot change a result, and neither can the number of shots.

#define KERNEL extern "C" __global__ void

__device__ inline int this_row() { return blockIdx.x; }
__device__ inline int this_column() { return blockIdx.y; }
__device__ inline long long this_shot() { return (long long)blockIdx.z * WIDTH + threadIdx.x; }

__device__ inline long long choose2(long long n) { return n * (n - 1) / 2; }
__device__ inline long long choose3(long long n) { return choose2(n) * (n - 2) / 3; }
__device__ inline long long choose4(long long n) { return choose3(n) * (n - 3) / 4; }

// Floats of this thread's shot, a fixed distance apart.
template <typename Float>
struct Strided {
    Float* first;
    int stride;

    __device__ Float& operator[](long long i) const { return first[i * stride]; }
    __device__ Strided from(long long i) const { return {first + i * stride, stride}; }
};

// An array of blocks x rows x WIDTH, indexed by row. A warp reads neighbouring floats.
struct Lanes {
    float* values;
    long long rows;

    __device__ Strided<float> from(long long row) const {
        return {values + (blockIdx.z * rows + row) * WIDTH + threadIdx.x, WIDTH};
    }
    __device__ float& operator[](long long row) const { return from(row)[0]; }
};
