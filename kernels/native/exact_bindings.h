#pragma once

#include <nanobind/nanobind.h>

// Adds the loops of the exact layer, which are in exact/.
void bind_exact(nanobind::module_& module);
