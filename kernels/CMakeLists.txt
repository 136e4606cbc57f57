cmake_minimum_required(VERSION 3.18)
project(tdnet_kernels LANGUAGES NONE)

include(CheckLanguage)
check_language(CXX)
if(NOT CMAKE_CXX_COMPILER)
  message(FATAL_ERROR "TDNet needs a C++17 compiler: install g++ or clang++ and try again.")
endif()
enable_language(CXX)
set(CMAKE_CXX_STANDARD 17)

find_package(Python 3.11 REQUIRED COMPONENTS Interpreter Development.Module)
find_package(nanobind CONFIG REQUIRED)

# Everything in native/'s folders is free of Python, and needs no flags for its instruction sets.
file(GLOB sources CONFIGURE_DEPENDS native/*/*.cpp)
nanobind_add_module(_native NOMINSIZE native/bindings.cpp native/exact_bindings.cpp ${sources})
set_source_files_properties(native/bindings.cpp PROPERTIES COMPILE_OPTIONS -Os)
install(TARGETS _native LIBRARY DESTINATION tdnet_kernels)
