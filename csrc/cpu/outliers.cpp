// Completes a frozen layer's result where inputs lay outside its tables. The ordinary engines give
// the true values: for one input's edges at a time or, if a row has many such inputs, for the row.
#include <algorithm>

#include "lookup.h"

namespace kanops::KANOPS_TARGET {

Engine forward(const Call& call, RunOptions options);

namespace {

constexpr int kAnyEngine = -1;
constexpr Index kRowsPerTask = 256;  // Rows that share a task share the gathering of weights.

struct Outlier {
  std::int32_t input, row;  // The row is counted within its task.
  bool operator<(const Outlier& other) const {
    return input != other.input ? input < other.input : row < other.row;
  }
};

// One group of a layer, as a layer of its own.
Call one_group(Call layer, Index group) {
  const Index edges = group * layer.outputs * layer.inputs;
  layer.groups = 1;
  layer.edges.weight += edges * layer.bases;
  for (const Real** field : {&layer.edges.scale, &layer.edges.shift, &layer.edges.base}) {
    if (*field) *field += edges;
  }
  if (layer.edges.bias) layer.edges.bias += group * layer.outputs;
  if (layer.table) layer.table += group * layer.table_stride;
  return layer;
}

// The edges from one input, copied into a layer of their own.
Call one_input(Call layer, Index input, Scratch& scratch) {
  const auto gather_edges = [&](const Real*& field, Index size) {
    if (!field) return;
    Real* copy = scratch.take<Real>(layer.outputs * size);
    for (Index o = 0; o < layer.outputs; ++o) {
      for (Index m = 0; m < size; ++m)
        copy[o * size + m] = field[(o * layer.inputs + input) * size + m];
    }
    field = copy;
  };
  gather_edges(layer.edges.weight, layer.bases);
  gather_edges(layer.edges.scale, 1);
  gather_edges(layer.edges.shift, 1);
  gather_edges(layer.edges.base, 1);
  if (layer.kind == Kind::spline) layer.table += input * (layer.bases + layer.variant + 1);
  layer.inputs = 1;
  layer.edges.bias = nullptr;
  return layer;
}

// The tables hold each edge less its offset, and their bias holds the sum of the offsets.
void add_true_edges(const Tables<Real>& tables, const Call& layer, const Real* offsets, Index group,
                    Index first_row, const Outlier* outliers, Index count) {
  const Index input = outliers->input;
  const auto row_of = [&](Index n) {
    return (first_row + outliers[n].row) * tables.groups + group;
  };
  Scratch scratch;
  Real* x = scratch.take<Real>(count);
  for (Index n = 0; n < count; ++n) x[n] = tables.x[row_of(n) * tables.inputs + input];
  Call edges = one_input(layer, input, scratch);
  edges.rows = count;
  edges.x = x;
  edges.y = scratch.take<Real>(count * tables.outputs);
  forward(edges, {1, kAnyEngine});
  const Real* offset = offsets + (group * tables.inputs + input) * tables.outputs;
  for (Index n = 0; n < count; ++n) {
    Real* y = tables.y + row_of(n) * tables.outputs;
    for (Index o = 0; o < tables.outputs; ++o) y[o] += edges.y[n * tables.outputs + o] - offset[o];
  }
}

// Completes the rows with few outliers, and marks those with many.
void complete_rows(const Tables<Real>& tables, const Call& layer, const Real* offsets, Index group,
                   Range rows, bool* has_many) {
  Scratch scratch;
  Outlier* outliers = scratch.take<Outlier>(rows.count * tables.inputs);
  Index count = 0;
  for (Index r = 0; r < rows.count; ++r) {
    const Index before = count;
    for (Index i = 0; i < tables.inputs; i += kLanes) {
      const Mask outside =
          place_inputs(tables, rows.first + r, group, i, tables.inputs - i).outside;
      if (!any(outside)) continue;
      for (int l = 0; l < kLanes; ++l) {
        if (outside[l]) outliers[count++] = {std::int32_t(i + l), std::int32_t(r)};
      }
    }
    has_many[rows.first + r] = has_many_outliers(count - before, tables.inputs);
    if (has_many[rows.first + r]) count = before;
  }
  std::sort(outliers, outliers + count);
  for (Index first = 0, end = 0; first < count; first = end) {
    while (end < count && outliers[end].input == outliers[first].input) ++end;
    add_true_edges(tables, layer, offsets, group, rows.first, outliers + first, end - first);
  }
}

void recompute_rows(const Tables<Real>& tables, Call layer, Index group, const bool* chosen,
                    int threads) {
  layer.rows = 0;
  for (Index r = 0; r < tables.rows; ++r) layer.rows += chosen[r];
  if (!layer.rows) return;
  const auto each_row = [&](auto visit) {
    for (Index r = 0, n = 0; r < tables.rows; ++r) {
      if (chosen[r]) visit(r * tables.groups + group, n++);
    }
  };
  Scratch scratch;
  Real* x = scratch.take<Real>(layer.rows * layer.inputs);
  each_row([&](Index row, Index n) {
    std::memcpy(x + n * layer.inputs, tables.x + row * layer.inputs, layer.inputs * sizeof(Real));
  });
  layer.x = x;
  layer.y = scratch.take<Real>(layer.rows * layer.outputs);
  forward(layer, {threads, kAnyEngine});
  each_row([&](Index row, Index n) {
    const Real* y = layer.y + n * layer.outputs;
    std::memcpy(tables.y + row * layer.outputs, y, layer.outputs * sizeof(Real));
  });
}

}  // namespace

void add_outliers(const Tables<Real>& tables, const Call& layer, const Real* offsets, int threads) {
  Scratch scratch;
  bool* has_many = scratch.take<bool>(tables.groups * tables.rows);
  const Index blocks = ceil_div(tables.rows, kRowsPerTask);
  parallel_for(tables.groups * blocks, threads, [&](Index n) {
    const Index group = n / blocks;
    const Range rows = Range{0, tables.rows}.piece(n % blocks * kRowsPerTask, kRowsPerTask);
    complete_rows(tables, one_group(layer, group), offsets, group, rows,
                  has_many + group * tables.rows);
  });
  for (Index group = 0; group < tables.groups; ++group)
    recompute_rows(tables, one_group(layer, group), group, has_many + group * tables.rows, threads);
}

}  // namespace kanops::KANOPS_TARGET
