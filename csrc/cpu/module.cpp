// kanops._C. It takes addresses and sizes and links no libtorch; kanops/backends/cpu/backend.py is
// its only caller.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "costs.h"
#include "route.h"
#include "targets.h"

namespace py = pybind11;
using namespace kanops;

// By hand: pybind11's own conversion takes as long as a small layer.
static PackedCall unpack_tuple(const py::tuple& given) {
  PackedCall packed;
  if (given.size() != packed.size()) throw py::type_error("a call has the wrong number of fields");
  for (std::size_t n = 0; n < packed.size(); ++n) {
    packed[n] = PyLong_AsLongLong(PyTuple_GET_ITEM(given.ptr(), n));
    if (packed[n] == -1 && PyErr_Occurred()) throw py::error_already_set();
  }
  return packed;
}

PYBIND11_MODULE(_C, module) {
  const auto without_gil = py::call_guard<py::gil_scoped_release>();

  module.attr("call_fields") = kCallFieldNames;
  module.attr("threads") = thread_source();
  py::list names;
  for (const Target& target : usable_targets()) names.append(target.name);
  module.attr("instruction_sets") = py::tuple(names);

  module.def("layer", [](std::size_t target, bool is_double, bool backward, const py::tuple& given,
                         int threads, int engine) {
    const PackedCall packed = unpack_tuple(given);
    const py::gil_scoped_release released;
    return int(
        run_layer(usable_targets().at(target), is_double, backward, packed, {threads, engine}));
  });

  module.def("winograd", [](std::size_t target, bool is_double, bool backward,
                            const py::tuple& given, int threads, Index count, Index height,
                            Index width, bool two_dimensional, bool x_channels_last,
                            bool y_channels_last) {
    const PackedCall packed = unpack_tuple(given);
    const Images images{count, height, width, two_dimensional, x_channels_last, y_channels_last};
    const py::gil_scoped_release released;
    run_winograd(usable_targets().at(target), is_double, backward, packed, images, threads);
  });

  // For scripts/fit_cpu_costs.py: the fields of Work, in float32.
  module.def("count_work", [](int engine, Index kind, Index variant, Index rows, Index inputs,
                              Index outputs, Index bases, Index lanes, Index registers) {
    const Shape shape{Kind(kind), variant, rows,  1,         inputs,       outputs,
                      bases,      false,   lanes, registers, sizeof(float)};
    const Work w = count_work(Engine(engine), shape);
    return py::make_tuple(w.products, w.expansions, w.weights, w.results, w.extra, w.inputs,
                          w.knots);
  });

  module.def("route", run_route, without_gil);

  module.def(
      "burn_fmas",
      [](std::size_t target, Index rounds, int threads) {
        return usable_targets().at(target).f32.burn_fmas(rounds, threads);
      },
      without_gil);
}
