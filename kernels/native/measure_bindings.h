#pragma once

#include <nanobind/nanobind.h>

// Adds the loops of measure/ to the module.
void bind_measure(nanobind::module_& module);
