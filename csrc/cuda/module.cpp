// kanops._cuda. It links no libtorch; kanops/backends/gpu/cuda.py is its only caller.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "launch.h"

PYBIND11_MODULE(_cuda, module) {
  const auto without_gil = pybind11::call_guard<pybind11::gil_scoped_release>();
  module.attr("call_fields") = kanops::kCallFieldNames;
  module.def("layer", kanops::cuda::layer, without_gil);
  module.def("plan", kanops::cuda::plan);
  module.def("route", kanops::cuda::route, without_gil);
}
