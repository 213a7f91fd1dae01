"""Two extensions of Numba that make kernels quicker to compile and to run.

`shaped` is an unchecked array view, and `by_reference` passes a named tuple as a pointer. A
planner's author need not read this file: in plain Python neither changes anything.
"""

from typing import Any, TypeVar

import numba
import numba.core.typing.templates

Class = TypeVar("Class", bound=type)

untyped: Any = numba  # so that mypy leaves its private parts alone
extending, types, core = untyped.extending, untyped.types, untyped.core


def shaped(words: Any, shape: tuple[int, ...], dtype: Any) -> Any:
    """View part of a Scratch (scratch.py) with this shape and 8-byte type, without any checks."""
    return words.view(dtype).reshape(shape)


@extending.type_callable(shaped)  # type: ignore[untyped-decorator]
def _type_of_view(_: object) -> Any:
    return lambda words, shape, dtype: types.Array(dtype.instance_type, len(shape), "C")


@extending.lower_builtin(shaped, types.Array, types.BaseTuple, types.NumberClass)  # type: ignore[untyped-decorator]
def _view(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    words = context.make_array(signature.args[0])(context, builder, arguments[0])
    view = context.make_array(signature.return_type)(context, builder)
    shape, strides = core.cgutils.unpack_tuple(builder, arguments[1]), [words.itemsize]
    for length in shape[:0:-1]:
        strides.insert(0, builder.mul(strides[0], length))
    data = builder.bitcast(words.data, view.data.type)
    same = {"itemsize": words.itemsize, "meminfo": words.meminfo}
    context.populate_array(view, data=data, shape=shape, strides=strides, **same)
    return core.imputils.impl_ret_borrowed(
        context, builder, signature.return_type, view._getvalue()
    )


def by_reference(cls: Class) -> Class:
    """Decorate a named tuple class so that kernels pass it on as one pointer.

    Numba would pass it field by field, which for Tables is a hundred arguments in every call.
    Kernels can neither make nor return such a tuple. They only borrow its arrays, so they must not
    hand a slice of one back to Python.
    """

    def type_of(value: Any, _: object) -> Reference:
        return Reference(
            types.BaseTuple.from_types([untyped.typeof(field) for field in value], cls)
        )

    extending.typeof_impl.register(cls)(type_of)
    return cls


class Reference(types.Type):  # type: ignore[misc, name-defined]
    """The Numba type of a named tuple that is passed by reference."""

    def __init__(self, target: Any) -> None:
        self.target = target
        super().__init__(f"&{target}")

    @property
    def key(self) -> Any:
        return self.target


@extending.register_model(Reference)
class _Pointer(extending.models.PrimitiveModel):  # type: ignore[misc, name-defined]
    def __init__(self, models: Any, kind: Reference) -> None:
        super().__init__(models, kind, models.lookup(kind.target).get_value_type().as_pointer())


@extending.unbox(Reference)  # type: ignore[untyped-decorator]
def _from_python(kind: Reference, given: Any, call: Any) -> Any:
    """Put the tuple on the stack of the call from Python, which keeps its arrays alive."""
    # Python holds the arrays during the call, so we need not count references to them.
    uncounted = call.context.subtarget(enable_nrt=False).get_python_api(call.builder)
    target = uncounted.to_native_value(kind.target, given)
    pointer = core.cgutils.alloca_once_value(call.builder, target.value)
    return extending.NativeValue(pointer, target.is_error)


@extending.infer_getattr
class _Fields(core.typing.templates.AttributeTemplate):  # type: ignore[misc, name-defined]
    key = Reference

    def generic_resolve(self, kind: Reference, name: str) -> Any:
        return dict(zip(kind.target.fields, kind.target, strict=True)).get(name)


@extending.lower_getattr_generic(Reference)  # type: ignore[untyped-decorator]
def _field(context: Any, builder: Any, kind: Reference, pointer: Any, name: str) -> Any:
    index = kind.target.fields.index(name)
    value = builder.load(core.cgutils.gep_inbounds(builder, pointer, 0, index))
    value.set_metadata("invariant.load", builder.module.add_metadata([]))  # so loops load it once
    return core.imputils.impl_ret_borrowed(context, builder, kind.target[index], value)
