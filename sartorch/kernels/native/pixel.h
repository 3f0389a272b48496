// How a kernel reaches its tensors. All are contiguous and of one precision.
#pragma once
#include "lane.h"

// The twin of Arguments in arguments.py.
struct Arguments {
    const void* inputs[8];
    void* outputs[8];
    double settings[8];
    Index batch, height, width;
};

template <class V>
INLINE V gather_each(const RealOf<V>* source, int count, Index stride) {
    // Spare elements repeat the last pixel, so that they never hold a loop up.
    RealOf<V> values[Lane<V>::width];
    for (int i = 0; i < Lane<V>::width; ++i) values[i] = source[(i < count ? i : count - 1) * stride];
    V lane;
    __builtin_memcpy(&lane, values, sizeof lane);
    return lane;
}
template <class V>
INLINE void scatter_each(RealOf<V>* target, V lane, int count, Index stride) {
    for (int i = 0; i < count; ++i) target[i * stride] = lane[i];
}

// The end of a plane. Inlined at every load and store, these two would double the time to compile.
template <class V>
OUTLINE V gather_part(const RealOf<V>* source, int count, Index stride) {
    return gather_each<V>(source, count, stride);
}
template <class V>
OUTLINE void scatter_part(RealOf<V>* target, V lane, int count, Index stride) {
    scatter_each(target, lane, count, stride);
}

template <class V>
INLINE V gather(const RealOf<V>* source, int count, Index stride = 1) {
    if constexpr (Lane<V>::width == 1) {
        return *source;
    } else {
        if (__builtin_expect(count != Lane<V>::width, 0)) return gather_part<V>(source, count, stride);
        if (stride != 1) return gather_each<V>(source, Lane<V>::width, stride);
        V lane;
        __builtin_memcpy(&lane, source, sizeof lane);
        return lane;
    }
}

template <class V>
INLINE void scatter(RealOf<V>* target, V lane, int count, Index stride = 1) {
    if constexpr (Lane<V>::width == 1) {
        *target = lane;
    } else if (__builtin_expect(count != Lane<V>::width, 0)) {
        scatter_part(target, lane, count, stride);
    } else if (stride != 1) {
        scatter_each(target, lane, Lane<V>::width, stride);
    } else {
        __builtin_memcpy(target, &lane, sizeof lane);
    }
}

// A run of `count` pixels of one image, as many as a lane holds or fewer.
template <class V>
struct Pixel {
    using Real = RealOf<V>;
    const Arguments& arguments;
    Index image, offset;
    int count;

    INLINE Index area() const { return arguments.height * arguments.width; }
    INLINE const Real* input(int index) const { return static_cast<const Real*>(arguments.inputs[index]); }
    INLINE Real* output(int index) const { return static_cast<Real*>(arguments.outputs[index]); }
    INLINE Real setting(int index) const { return Real(arguments.settings[index]); }

    // One plane of a tensor (B, planes, H, W).
    INLINE V load(int index, int plane = 0, int planes = 1) const {
        return gather<V>(input(index) + (image * planes + plane) * area() + offset, count);
    }
    INLINE void store(int index, V value, int plane = 0, int planes = 1) const {
        scatter(output(index) + (image * planes + plane) * area() + offset, value, count);
    }

    // One entry of a tensor (B, H, W, entries).
    INLINE V load_entry(int index, int entry, int entries) const {
        return gather<V>(input(index) + (image * area() + offset) * entries + entry, count, entries);
    }
    INLINE void store_entry(int index, V value, int entry, int entries) const {
        scatter(output(index) + (image * area() + offset) * entries + entry, value, count, entries);
    }

    // This image's row of a tensor (B, entries).
    INLINE const Real* per_image(int index, int entries = 1) const { return input(index) + image * entries; }
};
