// Stands in for libcuda.so.1. NVIDIA's bindings ask it for each function by name, and driver.py answers.
typedef void* (*Lookup)(const char* name);
static Lookup lookup;

void set_lookup(Lookup function) { lookup = function; }

int cuGetProcAddress_v2(const char* name, void** address, int version, unsigned long long flags, int* status) {
    *address = lookup(name);
    if (status) *status = !*address;
    return 0;
}

int cuDriverGetVersion(int* version) {
    *version = 13000;
    return 0;
}
