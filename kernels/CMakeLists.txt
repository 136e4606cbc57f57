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
nanobind_add_module(_native NOMINSIZE native/bindings.cpp native/exact_bindings.cpp
                    native/deep_bindings.cpp native/measure_bindings.cpp ${sources})
set_source_files_properties(native/bindings.cpp PROPERTIES COMPILE_OPTIONS -Os)

# The GPU's coder shares these headers. The module carries their text, since NVRTC compiles at run
# time, when the source may not be there.
foreach(name format.h arithmetic.h side_syntax.h symbol_syntax.h)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS native/entropy/${name})
  file(READ native/entropy/${name} text)
  string(REGEX REPLACE "#(include|pragma once)[^\n]*" "" text "${text}")
  string(APPEND shared "#line 1 \"${name}\"\n${text}")
endforeach()
file(WRITE ${CMAKE_BINARY_DIR}/shared_source.h "constexpr char kSharedSource[] = R\"-(${shared})-\";\n")
target_include_directories(_native PRIVATE ${CMAKE_BINARY_DIR})

install(TARGETS _native LIBRARY DESTINATION tdnet_kernels)
