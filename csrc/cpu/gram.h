// The Gram matrix of a matrix that is mostly zeros, such as the Jacobian of a spline network.
#pragma once

#include <vector>

#include "../common/layer.h"

namespace kanops {

// Adds matrix^T matrix to the lower triangle of `gram`. They are (rows, width) and (width, width).
inline void add_sparse_gram(const double* matrix, Index rows, Index width, double* gram) {
  std::vector<Index> columns(width);
  std::vector<double> values(width);
  for (const double* row = matrix; row < matrix + rows * width; row += width) {
    Index count = 0;
    for (Index column = 0; column < width; ++column) {
      columns[count] = column;
      values[count] = row[column];
      count += row[column] != 0;
    }
    for (Index a = 0; a < count; ++a) {
      double* line = gram + columns[a] * width;
      const double value = values[a];
      for (Index b = 0; b <= a; ++b) line[columns[b]] += value * values[b];
    }
  }
}

}  // namespace kanops
