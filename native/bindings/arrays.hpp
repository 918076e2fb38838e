// What the Python bindings share. Callers own every array; shapes are checked here, and the GIL is released.
#pragma once

#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/optional.h>
#include <nanobind/stl/string.h>
#include <nanobind/stl/vector.h>

#include "base/shot_array.hpp"
#include "base/syndromes.hpp"

namespace nb = nanobind;

namespace qptorch {

using Unlocked = nb::call_guard<nb::gil_scoped_release>;

template <class T>
using Vector = nb::ndarray<T, nb::ndim<1>, nb::c_contig, nb::device::cpu>;
template <class T>
using Matrix = nb::ndarray<T, nb::ndim<2>, nb::c_contig, nb::device::cpu>;
template <class T>
using Stack = nb::ndarray<T, nb::ndim<3>, nb::c_contig, nb::device::cpu>;
template <class T>
using Strided = nb::ndarray<T, nb::ndim<2>, nb::device::cpu>;

inline void require(bool condition, const char* complaint) {
  if (!condition) throw std::invalid_argument(complaint);
}

template <class Array>
bool has_shape(const Array& array, size_t rows, size_t columns) {
  return array.shape(0) == rows && array.shape(1) == columns;
}

template <class T>
std::vector<T> copy_of(const Vector<const T>& array) {
  return {array.data(), array.data() + array.size()};
}

template <class Array>
auto shot_array(const Array& array) {
  return ShotArray<typename Array::Scalar>{array.data(), array.stride(0), array.stride(1)};
}

// Each row must be whole in memory, but the rows may lie anywhere.
template <class Array>
bool has_whole_rows(const Array& array) {
  return array.shape(1) <= 1 || !array.shape(0) || array.stride(1) == 1;
}

// From bool [shots, rows], or from uint8 [shots, bytes] with eight rows to a byte.
using Detections = nb::ndarray<nb::ro, nb::ndim<2>, nb::device::cpu>;

inline Syndromes syndromes_of(const Detections& array, size_t shots, size_t rows) {
  const bool is_packed = array.dtype() == nb::dtype<uint8_t>();
  require((is_packed || array.dtype() == nb::dtype<bool>()) && has_whole_rows(array) &&
              has_shape(array, shots, is_packed ? (rows + 7) / 8 : rows),
          "the detections do not fit the model");
  return {array.data(), array.stride(0), is_packed};
}

inline auto input() { return nb::arg(); }
// An argument that is written to, and so must never be a converted copy.
inline auto output() { return nb::arg().noconvert(); }

using Indices = Vector<const int32_t>;
using Values = Vector<const float>;

void add_tiers(nb::module_& module);
void add_sensor(nb::module_& module);
void add_paper(nb::module_& module);
void add_runs(nb::module_& module);

}  // namespace qptorch
