// kanops._C. It takes addresses and sizes and links no libtorch; kanops/backends/cpu/ holds its
// only callers.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <cstring>

#include "costs.h"
#include "gram.h"
#include "layouts.h"
#include "route.h"
#include "targets.h"

namespace py = pybind11;
using namespace kanops;

// By hand: pybind11's own conversion takes as long as a small layer.
template <class Packed = PackedCall>
static Packed unpack_tuple(const py::tuple& given) {
  Packed packed;
  if (given.size() != packed.size()) throw py::type_error("a call has the wrong number of fields");
  for (std::size_t n = 0; n < packed.size(); ++n) {
    packed[n] = PyLong_AsLongLong(PyTuple_GET_ITEM(given.ptr(), n));
    if (packed[n] == -1 && PyErr_Occurred()) throw py::error_already_set();
  }
  return packed;
}

// Takes DLPack's capsule, torch's Tensor and Parameter, and a tuple of those or None. Returns bytes
// that are equal only for equal layouts, or None if it cannot tell.
static PyObject* describe_layouts(PyObject*, PyObject* const* given, Py_ssize_t count) {
  if (count != 4 || !PyTuple_Check(given[3]))
    return PyErr_Format(PyExc_TypeError, "expected a capsule, two classes and a tuple");
  const dlpack::ExchangeApi* api = dlpack::open_api(given[0]);
  if (!api) Py_RETURN_NONE;
  thread_local std::string layouts;
  layouts.clear();
  for (Py_ssize_t n = 0; n < PyTuple_GET_SIZE(given[3]); ++n) {
    PyObject* object = PyTuple_GET_ITEM(given[3], n);
    const auto* type = reinterpret_cast<PyObject*>(Py_TYPE(object));
    const bool is_ordinary = object == Py_None || type == given[1] || type == given[2];
    if (!is_ordinary || !dlpack::append_layout(*api, object, layouts)) Py_RETURN_NONE;
  }
  return PyBytes_FromStringAndSize(layouts.data(), layouts.size());
}

// Runs a packed forward pass again, on the tensors for its fields from `weight` to `y`. They must
// have the layouts of those that it was packed from.
static int repeat_forward(py::handle capsule, const py::bytes& plan, const py::tuple& tensors,
                          std::size_t target, bool is_double, int threads, int engine) {
  const dlpack::ExchangeApi* api = dlpack::open_api(capsule.ptr());
  PackedCall packed;
  const std::string_view saved = plan;
  if (!api || saved.size() != sizeof packed || tensors.size() != field::y - field::weight + 1)
    throw py::type_error("this is no plan of a forward pass");
  std::memcpy(&packed, saved.data(), sizeof packed);
  for (int n = field::weight; n <= field::y; ++n) {
    packed[n] = dlpack::address_of(*api, PyTuple_GET_ITEM(tensors.ptr(), n - field::weight));
    if (packed[n] == -1) throw py::error_already_set();
  }
  const py::gil_scoped_release released;
  return int(run_layer(usable_targets().at(target), is_double, false, packed, {threads, engine}));
}

// `describe_exact()` returns a packed call, the address of the offsets, and whatever owns them.
static void look_up(std::size_t target, bool is_double, int threads, const py::tuple& given_tables,
                    const py::tuple& given_rows, py::handle describe_exact) {
  const auto tables = unpack_tuple<PackedTables>(given_tables);
  const auto row_list = unpack_tuple<PackedRowList>(given_rows);
  py::object described;
  const ExactLayer exact = [&] {
    const py::gil_scoped_acquire acquired;
    described = describe_exact();
    const auto parts = described.cast<py::tuple>();
    return std::pair(unpack_tuple(parts[0].cast<py::tuple>()), parts[1].cast<Index>());
  };
  const py::gil_scoped_release released;
  run_tables(usable_targets().at(target), is_double, tables, row_list, exact, threads);
}

PYBIND11_MODULE(_C, module) {
  const auto without_gil = py::call_guard<py::gil_scoped_release>();

  module.attr("call_fields") = kCallFieldNames;
  module.attr("threads") = thread_source();
  module.attr("is_amd") = is_amd();
  py::list names;
  for (const Target& target : usable_targets()) names.append(target.name);
  module.attr("instruction_sets") = py::tuple(names);

  // It is on the path of every call, so it does without pybind11's dispatch.
  static PyMethodDef plain_functions[] = {
      {"describe_layouts", reinterpret_cast<PyCFunction>(describe_layouts), METH_FASTCALL}, {}};
  if (PyModule_AddFunctions(module.ptr(), plain_functions) != 0) throw py::error_already_set();

  module.def("layer", [](std::size_t target, bool is_double, bool backward, const py::tuple& given,
                         int threads, int engine) {
    const PackedCall packed = unpack_tuple(given);
    const py::gil_scoped_release released;
    return int(
        run_layer(usable_targets().at(target), is_double, backward, packed, {threads, engine}));
  });

  module.def("repeat_forward", repeat_forward);

  module.def("winograd", [](std::size_t target, bool is_double, bool backward,
                            const py::tuple& given, int threads, Index count, Index height,
                            Index width, bool two_dimensional, bool x_channels_last,
                            bool y_channels_last) {
    const PackedCall packed = unpack_tuple(given);
    const Images images{count, height, width, two_dimensional, x_channels_last, y_channels_last};
    const py::gil_scoped_release released;
    run_winograd(usable_targets().at(target), is_double, backward, packed, images, threads);
  });

  module.def("look_up", look_up);

  module.def("rational",
             [](std::size_t target, bool is_double, int threads, const py::tuple& given) {
               const auto packed = unpack_tuple<PackedRational>(given);
               const py::gil_scoped_release released;
               run_rational(usable_targets().at(target), is_double, packed, threads);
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

  module.def(
      "add_sparse_gram",
      [](Index matrix, Index rows, Index width, Index gram) {
        add_sparse_gram(reinterpret_cast<const double*>(matrix), rows, width,
                        reinterpret_cast<double*>(gram));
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
