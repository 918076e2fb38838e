cmake_minimum_required(VERSION 3.18...3.30)
project(qptorch LANGUAGES CXX)

set(CMAKE_CXX_STANDARD 17)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)
find_package(Threads REQUIRED)

file(GLOB_RECURSE sources CONFIGURE_DEPENDS native/*.cpp)
# Its loops are over a dozen scattered nodes, which vectors only slow down.
set_source_files_properties(native/matching/flood.cpp PROPERTIES COMPILE_OPTIONS -fno-tree-vectorize)

# One extension module for each instruction set. Separate modules keep the linker from
# handing an AVX-512 copy of some inline function to a processor that lacks it.
function(add_kernels isa level)
  nanobind_add_module(${isa} NB_DOMAIN qptorch_${isa} NOMINSIZE ${sources})
  # Most of a file's time goes to its headers, so all are compiled as one unit.
  set_target_properties(${isa} PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
  target_include_directories(${isa} PRIVATE native)
  target_compile_definitions(${isa} PRIVATE QPTORCH_ISA=${isa})
  # A fused multiplication rounds differently, and results must not depend on the processor.
  target_compile_options(${isa} PRIVATE ${level} -ffp-contract=off -fno-math-errno -Wall -Wextra -Wno-psabi ${ARGN})
  # GCC takes the empty optionals of nanobind's casters for uninitialised.
  target_compile_options(${isa} PRIVATE $<$<CXX_COMPILER_ID:GNU>:-Wno-maybe-uninitialized>)
  # MinGW does not align the stack for wide vectors.
  if(MINGW AND CMAKE_CXX_COMPILER_ID STREQUAL GNU)
    target_compile_options(${isa} PRIVATE -Wa,-muse-unaligned-vector-move)
  endif()
  target_link_libraries(${isa} PRIVATE Threads::Threads)
  # Outside the qptorch package, so that a source checkout on sys.path cannot hide them.
  install(TARGETS ${isa} LIBRARY DESTINATION qptorch_native)
endfunction()

if(CMAKE_SYSTEM_PROCESSOR MATCHES "x86_64|AMD64" AND NOT CMAKE_OSX_ARCHITECTURES MATCHES "arm64")
  # -O2 builds a fifth faster, but slows `em` and OSD.
  add_kernels(avx2 -O3 -mavx2 -mfma -mbmi -mpopcnt)
  add_kernels(avx512 -O3 -mavx512f -mavx512dq -mavx512bw -mavx512vl -mfma -mbmi -mpopcnt)
  add_kernels(baseline -O1) # only for processors without AVX2, so a quick build counts for more
else()
  add_kernels(baseline -O3)
endif()
if(TARGET nanobind-static)
  set_target_properties(nanobind-static PROPERTIES UNITY_BUILD ON UNITY_BUILD_BATCH_SIZE 0)
endif()
