// A second torch device, in host memory. It lends its tensors to the CPU's kernels, refuses to mix
// devices as CUDA does, counts what would cross the bus, and can refuse float64 as MPS does. Like
// both it has a generator of its own, and it refuses what CUDA does in the deterministic mode.
#include <ATen/CPUGeneratorImpl.h>
#include <ATen/Context.h>
#include <ATen/EmptyTensor.h>
#include <ATen/core/Tensor.h>
#include <ATen/core/dispatch/Dispatcher.h>
#include <ATen/detail/PrivateUse1HooksInterface.h>
#include <ATen/ops/_reshape_alias_native.h>
#include <ATen/ops/as_strided_native.h>
#include <ATen/ops/unfold_native.h>
#include <ATen/ops/view_as_complex_native.h>
#include <ATen/ops/view_as_real_native.h>
#include <ATen/ops/view_native.h>
#include <c10/core/CPUAllocator.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>
#include <torch/library.h>

#include <cstring>
#include <set>

extern "C" {
int64_t uploads = 0, downloads = 0;  // A download is also a sync.
int64_t has_float64 = 1;
}

namespace {

using at::Tensor;
constexpr auto kType = c10::DeviceType::PrivateUse1;
const c10::Device kDevice(kType, 0), kHost(c10::DeviceType::CPU);

at::Generator generator = at::detail::createCPUGenerator(0);
std::set<std::string> issued;

struct Memory : c10::Allocator {
  c10::DataPtr allocate(size_t bytes) override {
    c10::DataPtr memory = c10::GetCPUAllocator()->allocate(bytes);
    memory.unsafe_set_device(kDevice);
    return memory;
  }
  void copy_data(void* to, const void* from, size_t bytes) const override {
    default_copy_data(to, from, bytes);
  }
} memory;

struct Guard : c10::impl::NoOpDeviceGuardImpl<kType> {
  c10::Device getDevice() const override { return kDevice; }
  c10::Device exchangeDevice(c10::Device) const override { return kDevice; }
  c10::Stream getStream(c10::Device) const noexcept override { return only(); }
  c10::Stream exchangeStream(c10::Stream) const noexcept override { return only(); }
  void record(void**, const c10::Stream&, c10::DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const c10::Stream&) const override {}
  static c10::Stream only() { return c10::Stream(c10::Stream::DEFAULT, kDevice); }
} guard;

struct Hooks : at::PrivateUse1HooksInterface {
  bool isBuilt() const override { return true; }
  bool isAvailable() const override { return true; }
  bool hasPrimaryContext(c10::DeviceIndex) const override { return true; }
} hooks;

void check_type(at::ScalarType type) {
  TORCH_CHECK_TYPE(has_float64 || type != at::kDouble, "This device does not support float64.");
}

// The same memory, seen from another device.
c10::Storage lent(const c10::Storage& storage, c10::Device device) {
  auto release = [](void* held) { delete static_cast<c10::Storage*>(held); };
  c10::DataPtr pointer(storage.mutable_data(), new c10::Storage(storage), release, device);
  c10::Allocator* allocator = device.is_cpu() ? c10::GetCPUAllocator() : &memory;
  return c10::Storage(c10::Storage::use_byte_size_t(), storage.nbytes(), std::move(pointer),
                      allocator, true);
}

Tensor seen_from(const Tensor& tensor, c10::Device device) {
  if (!tensor.defined() || tensor.device().type() == device.type()) return tensor;
  auto key = device.is_cpu() ? c10::DispatchKey::CPU : c10::DispatchKey::PrivateUse1;
  Tensor other = at::detail::make_tensor<c10::TensorImpl>(lent(tensor.storage(), device),
                                                          c10::DispatchKeySet(key), tensor.dtype());
  other.unsafeGetTensorImpl()->set_sizes_and_strides(tensor.sizes(), tensor.strides(),
                                                     tensor.storage_offset());
  return other;
}

// After a kernel has written to `host`, which it may have resized.
void follow(const Tensor& own, const Tensor& host) {
  c10::TensorImpl* impl = own.unsafeGetTensorImpl();
  if (own.storage().data() != host.storage().data()) {
    impl->set_storage_keep_dtype(lent(host.storage(), kDevice));
  }
  impl->set_sizes_and_strides(host.sizes(), host.strides(), host.storage_offset());
}

template <typename Change>
c10::IValue mapped(const c10::IValue& value, Change change) {
  if (value.isTensor()) return change(value.toTensor());
  if (value.isDevice()) return kHost;
  if (value.isStorage()) return lent(value.toStorage(), kHost);
  if (!value.isTensorList() && !value.isOptionalTensorList()) return value;
  c10::impl::GenericList items = value.toList().copy();
  for (size_t k = 0; k < items.size(); k++) items.set(k, mapped(items.get(k), change));
  return items;
}

void on_the_host(const c10::OperatorHandle& op, torch::jit::Stack* stack) {
  const c10::FunctionSchema& schema = op.schema();
  const std::string& name = schema.name();
  const std::string& overload = schema.overload_name();
  issued.insert(name.substr(6) + (overload.empty() ? "" : "." + overload));
  bool finds_places = name == "aten::kthvalue" || (name.ends_with("median") && !overload.empty());
  TORCH_CHECK(!(at::globalContext().deterministicAlgorithms() &&
                (finds_places || name == "aten::histc" || name == "aten::put_")),
              name, " does not have a deterministic implementation");
  bool indexes = name == "aten::index" || name.find("index_put") != std::string::npos;
  size_t first = stack->size() - schema.arguments().size();
  std::vector<std::pair<Tensor, Tensor>> written;
  for (size_t k = 0; k < schema.arguments().size(); k++) {
    const c10::AliasInfo* alias = schema.arguments()[k].alias_info();
    if (schema.arguments()[k].name() == "generator" && (*stack)[first + k].isNone()) {
      (*stack)[first + k] = generator;
    }
    bool writes = alias && alias->isWrite();
    (*stack)[first + k] = mapped((*stack)[first + k], [&](const Tensor& tensor) {
      if (tensor.defined() && tensor.is_cpu() && (tensor.dim() || writes || name == "aten::cat")) {
        TORCH_CHECK(indexes && k == 1, "Expected all tensors to be on the same device in ", name);
        uploads++;
      }
      Tensor host = seen_from(tensor, kHost);
      if (writes && tensor.defined()) written.emplace_back(tensor, host);
      return host;
    });
  }
  // Their result's shape, or an error, must reach the host.
  for (const char* part : {"nonzero", "masked_select", "unique", "equal", "scalar_dense", "eig"}) {
    downloads += name.find(part) != std::string::npos;
  }
  downloads += name.find("_fill") != std::string::npos && overload.ends_with("Tensor");
  op.redispatchBoxed(c10::DispatchKeySet(c10::DispatchKey::CPU), stack);
  for (auto& [own, host] : written) follow(own, host);
  for (size_t k = first; k < stack->size(); k++) {
    (*stack)[k] = mapped((*stack)[k], [&](const Tensor& tensor) {
      for (auto& [own, host] : written) {
        if (tensor.is_same(host)) return own;
      }
      if (tensor.defined()) check_type(tensor.scalar_type());
      return seen_from(tensor, kDevice);
    });
  }
}

Tensor empty_strided(at::IntArrayRef sizes, at::IntArrayRef strides,
                     std::optional<at::ScalarType> type, std::optional<at::Layout>,
                     std::optional<at::Device>, std::optional<bool>) {
  check_type(c10::dtype_or_default(type));
  return at::detail::empty_strided_generic(sizes, strides, &memory,
                                           c10::DispatchKeySet(c10::DispatchKey::PrivateUse1),
                                           c10::dtype_or_default(type));
}

Tensor empty(at::IntArrayRef sizes, std::optional<at::ScalarType> type, std::optional<at::Layout>,
             std::optional<at::Device>, std::optional<bool>, std::optional<at::MemoryFormat> form) {
  check_type(c10::dtype_or_default(type));
  return at::detail::empty_generic(sizes, &memory,
                                   c10::DispatchKeySet(c10::DispatchKey::PrivateUse1),
                                   c10::dtype_or_default(type), form);
}

Tensor copy(const Tensor& from, const Tensor& to, bool) {
  uploads += from.is_cpu();
  downloads += to.is_cpu();
  c10::impl::ExcludeDispatchKeyGuard plain(c10::autograd_dispatch_keyset_with_ADInplaceOrView);
  seen_from(to, kHost).copy_(seen_from(from, kHost));
  return to;
}

const Tensor& resize(const Tensor& tensor, at::IntArrayRef sizes,
                     std::optional<at::MemoryFormat> form) {
  Tensor host = seen_from(tensor, kHost);
  follow(tensor, host.resize_(sizes, form));
  return tensor;
}

}  // namespace

extern "C" {
void seed(uint64_t value) { generator.set_current_seed(value); }

void exchange_state(void* bytes, bool is_given) {
  c10::impl::ExcludeDispatchKeyGuard plain(c10::python_ks);
  Tensor state = generator.get_state();
  if (is_given) {
    std::memcpy(state.data_ptr(), bytes, state.nbytes());
    generator.set_state(state);
  } else {
    std::memcpy(bytes, state.data_ptr(), state.nbytes());
  }
}

// The operations since the last call, with a space after each.
const char* take_issued() {
  static std::string names;
  names.clear();
  for (const std::string& name : std::exchange(issued, {})) names += name + " ";
  return names.c_str();
}
}

TORCH_LIBRARY_IMPL(aten, PrivateUse1, library) {
  c10::SetAllocator(kType, &memory);
  c10::impl::DeviceGuardImplRegistrar(kType, &guard);
  at::RegisterPrivateUse1HooksInterface(&hooks);
  library.impl("empty.memory_format", empty);
  library.impl("empty_strided", empty_strided);
  library.impl("_copy_from", copy);
  library.impl("resize_", resize);
  // Views must share their storage, and not only its memory.
  library.impl("as_strided", at::native::as_strided_tensorimpl);
  library.impl("view", at::native::view);
  library.impl("_reshape_alias", at::native::_reshape_alias);
  library.impl("unfold", at::native::unfold);
  library.impl("view_as_real", at::native::view_as_real);
  library.impl("view_as_complex", at::native::view_as_complex);
}

TORCH_LIBRARY_IMPL(_, PrivateUse1, library) {
  library.fallback(torch::CppFunction::makeFromBoxedFunction<&on_the_host>());
}
