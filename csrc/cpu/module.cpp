// kanops._C. It takes addresses and sizes and links no libtorch; kanops/backends/cpu.py is its
// only caller.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "route.h"
#include "targets.h"

namespace py = pybind11;
using namespace kanops;

PYBIND11_MODULE(_C, module) {
  const auto without_gil = py::call_guard<py::gil_scoped_release>();

  module.attr("threaded") = has_threads();
  py::list names;
  for (const Target& target : usable_targets()) names.append(target.name);
  module.attr("instruction_sets") = py::tuple(names);

  module.def(
      "layer",
      [](std::size_t target, bool is_double, bool backward, const Words& words, int threads) {
        return int(run_layer(usable_targets().at(target), is_double, backward, words, threads));
      },
      without_gil);

  module.def("route", run_route, without_gil);

  module.def(
      "burn_fmas",
      [](std::size_t target, Index rounds, int threads) {
        return usable_targets().at(target).f32.burn_fmas(rounds, threads);
      },
      without_gil);
}
