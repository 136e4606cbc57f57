// What the native source needs of its surroundings: memory, and a way to throw.
#include <cstdlib>
#include <exception>
#include <new>
#include <typeinfo>

#include "entropy/cabac.h"
#include "exports.h"

// It throws in JavaScript. Nothing is unwound here, so the instance is never used again.
extern "C" [[noreturn]] __attribute__((import_module("host"), import_name("fail"))) void fail(
    const char* message, bool is_damage);

extern "C" void* __cxa_allocate_exception(size_t size) noexcept { return std::malloc(size); }

// All that is thrown derives from std::exception alone.
extern "C" void __cxa_throw(void* thrown, std::type_info* type, void* (*)(void*)) {
  fail(static_cast<std::exception*>(thrown)->what(), *type == typeid(tdnet::DamagedStream));
}

// Before any other call.
TDNET_EXPORT(start)
void start() {
  std::set_new_handler([] { fail("the picture needs more memory than is free here", false); });
}

TDNET_EXPORT(allocate)
void* allocate(size_t size) { return ::operator new(size); }
TDNET_EXPORT(release)
void release(void* memory) { ::operator delete(memory); }
