#pragma once

#include <nanobind/nanobind.h>

// Adds the loops of deep/ to the module.
void bind_deep(nanobind::module_& module);
