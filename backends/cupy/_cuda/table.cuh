// Cumulants in table order: i > j > k stands at C(i,3) + C(j,2) + k within its order.
#include "lanes.cuh"

using Cumulants = Strided<const float>;

// `pairs`, `triples` and `quadruples` are where those orders start. If each shot has cumulants of
// its own, `group` shots stand side by side. A shared table has a group of 1 and a stride of 0.
struct Table {
    const float* values;
    long long pairs;
    long long triples;
    long long quadruples;
    long long group_stride;
    int group;
    int order;

    __device__ Cumulants all() const {
        int shot = (int)this_shot();
        return {values + shot / group * group_stride + shot % group, group};
    }
    __device__ float mean(int n) const { return all()[n]; }
    __device__ float pair(int n, int i) const {
        return order >= 2 ? all()[pairs + choose2(n) + i] : 0.0f;
    }
    // The cumulants whose largest bit is n, in the order of their other bits.
    __device__ Cumulants triples_of(int n) const { return all().from(triples + choose3(n)); }
    __device__ Cumulants quadruples_of(int n) const { return all().from(quadruples + choose4(n)); }
};
