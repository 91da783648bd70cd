// kanops._C. It takes addresses and sizes and links no libtorch; kanops/backends/cpu.py is its
// only caller.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "route.h"
#include "targets.h"

namespace py = pybind11;
using namespace kanops;

// By hand: pybind11's own conversion takes as long as a small layer.
static Words words_from(const py::tuple& given) {
  Words words;
  if (given.size() != words.size()) throw py::type_error("a call has the wrong number of words");
  for (std::size_t n = 0; n < words.size(); ++n) {
    words[n] = PyLong_AsLongLong(PyTuple_GET_ITEM(given.ptr(), n));
    if (words[n] == -1 && PyErr_Occurred()) throw py::error_already_set();
  }
  return words;
}

PYBIND11_MODULE(_C, module) {
  const auto without_gil = py::call_guard<py::gil_scoped_release>();

  module.attr("words") = kWordNames;
  module.attr("threads") = thread_source();
  py::list names;
  for (const Target& target : usable_targets()) names.append(target.name);
  module.attr("instruction_sets") = py::tuple(names);

  module.def("layer", [](std::size_t target, bool is_double, bool backward, const py::tuple& given,
                         int threads, int engine) {
    const Words words = words_from(given);
    const py::gil_scoped_release released;
    return int(
        run_layer(usable_targets().at(target), is_double, backward, words, {threads, engine}));
  });

  module.def("route", run_route, without_gil);

  module.def(
      "burn_fmas",
      [](std::size_t target, Index rounds, int threads) {
        return usable_targets().at(target).f32.burn_fmas(rounds, threads);
      },
      without_gil);
}
