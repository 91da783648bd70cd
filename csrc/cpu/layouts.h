// Reads the layout of tensors through DLPack's exchange API, which needs no libtorch. It takes a
// tenth of the time that asking for each shape, dtype and device from Python does.
#pragma once

#include <Python.h>

#include <cstdint>
#include <string>

namespace kanops::dlpack {

// These mirror DLTensor and the start of DLPackExchangeAPI, which are fixed for a major version.
constexpr std::uint32_t kMajorVersion = 1;

struct Tensor {
  void* data;
  std::int32_t device_type, device_index, dimensions;
  std::uint32_t dtype;
  const std::int64_t* shape;
  const std::int64_t* strides;
  std::uint64_t byte_offset;
};

struct ExchangeApi {
  std::uint32_t major_version, minor_version;
  void* older_api;
  void* functions_that_share_ownership[3];
  int (*view)(void* object, Tensor* tensor);
};

// Returns null if the capsule holds nothing that we can use.
inline const ExchangeApi* open_api(PyObject* capsule) {
  constexpr char kName[] = "dlpack_exchange_api";
  if (!PyCapsule_IsValid(capsule, kName)) return nullptr;
  const auto* api = static_cast<const ExchangeApi*>(PyCapsule_GetPointer(capsule, kName));
  return api->major_version == kMajorVersion && api->view ? api : nullptr;
}

// Returns 0 for None, and -1 with a Python error if the tensor has no address.
inline std::int64_t address_of(const ExchangeApi& api, PyObject* object) {
  if (object == Py_None) return 0;
  Tensor t;
  if (api.view(object, &t) != 0) return -1;
  return reinterpret_cast<std::int64_t>(t.data) + t.byte_offset;
}

// Appends all that describes a tensor or None, but for its values. Returns false if it cannot.
inline bool append_layout(const ExchangeApi& api, PyObject* object, std::string& layouts) {
  const auto append = [&](const auto* values, std::size_t count) {
    layouts.append(reinterpret_cast<const char*>(values), count * sizeof *values);
  };
  if (object == Py_None) {
    constexpr std::int32_t kAbsent = -1;
    append(&kAbsent, 1);
    return true;
  }
  Tensor t;
  if (api.view(object, &t) != 0) {
    PyErr_Clear();
    return false;
  }
  if (t.dimensions && !t.strides) return false;
  const std::int32_t head[] = {t.dimensions, t.device_type, t.device_index, std::int32_t(t.dtype)};
  append(head, std::size(head));
  append(t.shape, t.dimensions);
  append(t.strides, t.dimensions);
  return true;
}

}  // namespace kanops::dlpack
