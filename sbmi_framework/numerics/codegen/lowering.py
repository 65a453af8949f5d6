"""numba's lowering to LLVM IR, with shorter instruction sequences for the commonest operations.

numba copies an array's descriptor to the stack at every access, which makes up half of a typical kernel's IR. LLVM
removes the copies again, so the machine code is the same; building, printing and optimising them takes the time.
"""

from types import SimpleNamespace
from typing import Any

from numba.core import cgutils, lowering, types
from numba.core.types.containers import BaseTuple
from numba.np import arrayobj


class Lowering(lowering.Lower):  # type: ignore[misc]
    def lower_getitem(self, result_type: Any, expression: Any, array: Any, index: Any, signature: Any) -> Any:
        pointer = self._emit_element_pointer(array, index, signature)
        if pointer is None:
            return super().lower_getitem(result_type, expression, array, index, signature)
        element = arrayobj.load_item(self.context, self.builder, signature.args[0], pointer)
        return self.context.cast(self.builder, element, signature.return_type, result_type)

    def lower_setitem(self, array: Any, index: Any, value: Any, signature: Any) -> None:
        is_scalar = isinstance(signature.args[2], types.Number | types.Boolean)
        pointer = self._emit_element_pointer(array, index, signature) if is_scalar else None
        if pointer is None:
            super().lower_setitem(array, index, value, signature)
        else:
            element = self._cast_var(value, signature.args[0].dtype)
            arrayobj.store_item(self.context, self.builder, signature.args[0], element, pointer)

    def _emit_element_pointer(self, array: Any, index: Any, signature: Any) -> Any:
        """Return the address of `array[index]`, or None unless that is one element of a numeric array."""
        array_type, index_type = signature.args[:2]
        is_tuple = isinstance(index_type, BaseTuple)
        index_types = list(index_type) if is_tuple else [index_type]
        if not (
            type(array_type) is types.Array
            and isinstance(array_type.dtype, types.Number | types.Boolean)
            and len(index_types) == array_type.ndim
            and all(isinstance(item, types.Integer) for item in index_types)
        ):
            return None
        context, builder = self.context, self.builder
        index_value = self._cast_var(index, index_type)
        indices = cgutils.unpack_tuple(builder, index_value, len(index_types)) if is_tuple else [index_value]
        index_types, indices = arrayobj.normalize_indices(context, builder, index_types, indices)
        descriptor, model = self._cast_var(array, array_type), context.data_model_manager[array_type]
        fields = {name: model.get(builder, descriptor, name) for name in ("data", "shape", "strides")}
        return arrayobj.basic_indexing(
            context, builder, array_type, SimpleNamespace(**fields), index_types, indices, context.enable_boundscheck
        )[0]

    def delvar(self, name: str) -> None:
        # A number holds no reference, so it needs no release and no reset.
        if not isinstance(self.typeof(name), types.Number | types.Boolean):
            super().delvar(name)
