// The pixels above, below and beside a run of pixels.
#pragma once
#include "pixel.h"

// The neighbours at one offset in rows and columns. Those beyond the image's edge read as zero.
template <class V>
class Neighbour {
    using Real = RealOf<V>;
    static constexpr int lanes = Lane<V>::width;
    const Pixel<V>& pixel;
    Index start;
    bool contiguous;
    V exists;

    INLINE bool in_plane(Index offset) const { return offset >= 0 && offset < pixel.area(); }

    OUTLINE V load_clipped(const Real* plane) const {
        Real values[lanes];
        for (int i = 0; i < lanes; ++i) values[i] = in_plane(start + i) ? plane[start + i] : 0;
        return gather<V>(values, lanes);
    }

    OUTLINE V find_inside(Index column, int columns) const {
        Index width = pixel.arguments.width;
        Real inside[lanes];
        for (int i = 0; i < lanes; ++i) {
            inside[i] = in_plane(start + i) && column + columns >= 0 && column + columns < width;
            column = column + 1 == width ? 0 : column + 1;
        }
        return gather<V>(inside, lanes);
    }

public:
    INLINE Neighbour(const Pixel<V>& pixel, int rows, int columns)
        : pixel(pixel), start(pixel.offset + rows * pixel.arguments.width + columns),
          contiguous(in_plane(start) && in_plane(start + lanes - 1)), exists(splat<V>(1)) {
        Index width = pixel.arguments.width, column = pixel.offset % width;
        if (contiguous && column + columns >= 0 && column + maximum(columns, 0) + lanes <= width) return;
        exists = find_inside(column, columns);
    }

    // The value where the neighbour is inside the image, and zero elsewhere.
    INLINE V if_inside(V value) const { return where(exists > 0, value, V{}); }

    // One plane of a tensor (B, planes, H, W).
    INLINE V load(int index, int plane = 0, int planes = 1) const {
        const Real* source = pixel.input(index) + (pixel.image * planes + plane) * pixel.area();
        return if_inside(contiguous ? gather<V>(source + start, lanes) : load_clipped(source));
    }
};
