#pragma once

// Before a function that the scripts in src/ call.
#define TDNET_EXPORT(name) extern "C" __attribute__((export_name(#name)))
