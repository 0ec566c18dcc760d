from google.protobuf.internal import containers as _containers
from google.protobuf.internal import enum_type_wrapper as _enum_type_wrapper
from google.protobuf import descriptor as _descriptor
from google.protobuf import message as _message
from collections.abc import Iterable as _Iterable, Mapping as _Mapping
from typing import ClassVar as _ClassVar, Optional as _Optional, Union as _Union

DESCRIPTOR: _descriptor.FileDescriptor

class DType(int, metaclass=_enum_type_wrapper.EnumTypeWrapper):
    __slots__ = ()
    FLOAT64: _ClassVar[DType]
    FLOAT32: _ClassVar[DType]
    INT64: _ClassVar[DType]
    INT32: _ClassVar[DType]
    INT16: _ClassVar[DType]
    INT8: _ClassVar[DType]
    UINT64: _ClassVar[DType]
    UINT32: _ClassVar[DType]
    UINT16: _ClassVar[DType]
    UINT8: _ClassVar[DType]
    BOOL: _ClassVar[DType]
FLOAT64: DType
FLOAT32: DType
INT64: DType
INT32: DType
INT16: DType
INT8: DType
UINT64: DType
UINT32: DType
UINT16: DType
UINT8: DType
BOOL: DType

class Array(_message.Message):
    __slots__ = ("shape", "values", "packed", "dtype")
    SHAPE_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    PACKED_FIELD_NUMBER: _ClassVar[int]
    DTYPE_FIELD_NUMBER: _ClassVar[int]
    shape: _containers.RepeatedScalarFieldContainer[int]
    values: _containers.RepeatedScalarFieldContainer[float]
    packed: bytes
    dtype: DType
    def __init__(self, shape: _Optional[_Iterable[int]] = ..., values: _Optional[_Iterable[float]] = ..., packed: _Optional[bytes] = ..., dtype: _Optional[_Union[DType, str]] = ...) -> None: ...

class BatchHeader(_message.Message):
    __slots__ = ("tenant", "name", "producer", "sequence")
    TENANT_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    tenant: str
    name: str
    producer: str
    sequence: int
    def __init__(self, tenant: _Optional[str] = ..., name: _Optional[str] = ..., producer: _Optional[str] = ..., sequence: _Optional[int] = ...) -> None: ...

class RowBatch(_message.Message):
    __slots__ = ("tenant", "name", "producer", "sequence", "dense", "sparse", "index", "weights", "times", "missing")
    TENANT_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    DENSE_FIELD_NUMBER: _ClassVar[int]
    SPARSE_FIELD_NUMBER: _ClassVar[int]
    INDEX_FIELD_NUMBER: _ClassVar[int]
    WEIGHTS_FIELD_NUMBER: _ClassVar[int]
    TIMES_FIELD_NUMBER: _ClassVar[int]
    MISSING_FIELD_NUMBER: _ClassVar[int]
    tenant: str
    name: str
    producer: str
    sequence: int
    dense: Array
    sparse: SparseRows
    index: Array
    weights: Array
    times: Array
    missing: str
    def __init__(self, tenant: _Optional[str] = ..., name: _Optional[str] = ..., producer: _Optional[str] = ..., sequence: _Optional[int] = ..., dense: _Optional[_Union[Array, _Mapping]] = ..., sparse: _Optional[_Union[SparseRows, _Mapping]] = ..., index: _Optional[_Union[Array, _Mapping]] = ..., weights: _Optional[_Union[Array, _Mapping]] = ..., times: _Optional[_Union[Array, _Mapping]] = ..., missing: _Optional[str] = ...) -> None: ...

class SparseRows(_message.Message):
    __slots__ = ("indptr", "indices", "data")
    INDPTR_FIELD_NUMBER: _ClassVar[int]
    INDICES_FIELD_NUMBER: _ClassVar[int]
    DATA_FIELD_NUMBER: _ClassVar[int]
    indptr: Array
    indices: Array
    data: Array
    def __init__(self, indptr: _Optional[_Union[Array, _Mapping]] = ..., indices: _Optional[_Union[Array, _Mapping]] = ..., data: _Optional[_Union[Array, _Mapping]] = ...) -> None: ...

class UpdateBatch(_message.Message):
    __slots__ = ("tenant", "name", "producer", "sequence", "i", "j", "delta", "packed", "i_names", "j_names")
    TENANT_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    I_FIELD_NUMBER: _ClassVar[int]
    J_FIELD_NUMBER: _ClassVar[int]
    DELTA_FIELD_NUMBER: _ClassVar[int]
    PACKED_FIELD_NUMBER: _ClassVar[int]
    I_NAMES_FIELD_NUMBER: _ClassVar[int]
    J_NAMES_FIELD_NUMBER: _ClassVar[int]
    tenant: str
    name: str
    producer: str
    sequence: int
    i: _containers.RepeatedScalarFieldContainer[int]
    j: _containers.RepeatedScalarFieldContainer[int]
    delta: _containers.RepeatedScalarFieldContainer[float]
    packed: PackedUpdates
    i_names: _containers.RepeatedScalarFieldContainer[str]
    j_names: _containers.RepeatedScalarFieldContainer[str]
    def __init__(self, tenant: _Optional[str] = ..., name: _Optional[str] = ..., producer: _Optional[str] = ..., sequence: _Optional[int] = ..., i: _Optional[_Iterable[int]] = ..., j: _Optional[_Iterable[int]] = ..., delta: _Optional[_Iterable[float]] = ..., packed: _Optional[_Union[PackedUpdates, _Mapping]] = ..., i_names: _Optional[_Iterable[str]] = ..., j_names: _Optional[_Iterable[str]] = ...) -> None: ...

class PackedUpdates(_message.Message):
    __slots__ = ("i", "j", "delta", "i_names", "j_names")
    I_FIELD_NUMBER: _ClassVar[int]
    J_FIELD_NUMBER: _ClassVar[int]
    DELTA_FIELD_NUMBER: _ClassVar[int]
    I_NAMES_FIELD_NUMBER: _ClassVar[int]
    J_NAMES_FIELD_NUMBER: _ClassVar[int]
    i: Array
    j: Array
    delta: Array
    i_names: PackedNames
    j_names: PackedNames
    def __init__(self, i: _Optional[_Union[Array, _Mapping]] = ..., j: _Optional[_Union[Array, _Mapping]] = ..., delta: _Optional[_Union[Array, _Mapping]] = ..., i_names: _Optional[_Union[PackedNames, _Mapping]] = ..., j_names: _Optional[_Union[PackedNames, _Mapping]] = ...) -> None: ...

class PackedNames(_message.Message):
    __slots__ = ("text", "lengths")
    TEXT_FIELD_NUMBER: _ClassVar[int]
    LENGTHS_FIELD_NUMBER: _ClassVar[int]
    text: bytes
    lengths: Array
    def __init__(self, text: _Optional[bytes] = ..., lengths: _Optional[_Union[Array, _Mapping]] = ...) -> None: ...

class Acknowledgement(_message.Message):
    __slots__ = ("name", "producer", "sequence", "version", "accepted", "warning")
    NAME_FIELD_NUMBER: _ClassVar[int]
    PRODUCER_FIELD_NUMBER: _ClassVar[int]
    SEQUENCE_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    ACCEPTED_FIELD_NUMBER: _ClassVar[int]
    WARNING_FIELD_NUMBER: _ClassVar[int]
    name: str
    producer: str
    sequence: int
    version: int
    accepted: int
    warning: str
    def __init__(self, name: _Optional[str] = ..., producer: _Optional[str] = ..., sequence: _Optional[int] = ..., version: _Optional[int] = ..., accepted: _Optional[int] = ..., warning: _Optional[str] = ...) -> None: ...

class IdentifyRequest(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class IdentifyReply(_message.Message):
    __slots__ = ("identity",)
    IDENTITY_FIELD_NUMBER: _ClassVar[int]
    identity: str
    def __init__(self, identity: _Optional[str] = ...) -> None: ...

class SketchRequest(_message.Message):
    __slots__ = ("tenant", "name", "max_age", "plain")
    TENANT_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    MAX_AGE_FIELD_NUMBER: _ClassVar[int]
    PLAIN_FIELD_NUMBER: _ClassVar[int]
    tenant: str
    name: str
    max_age: float
    plain: bool
    def __init__(self, tenant: _Optional[str] = ..., name: _Optional[str] = ..., max_age: _Optional[float] = ..., plain: _Optional[bool] = ...) -> None: ...

class CreateSketchRequest(_message.Message):
    __slots__ = ("tenant", "name", "spec_json")
    TENANT_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    SPEC_JSON_FIELD_NUMBER: _ClassVar[int]
    tenant: str
    name: str
    spec_json: str
    def __init__(self, tenant: _Optional[str] = ..., name: _Optional[str] = ..., spec_json: _Optional[str] = ...) -> None: ...

class RaiseMemoryRequest(_message.Message):
    __slots__ = ("tenant", "name", "memory")
    TENANT_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    MEMORY_FIELD_NUMBER: _ClassVar[int]
    tenant: str
    name: str
    memory: str
    def __init__(self, tenant: _Optional[str] = ..., name: _Optional[str] = ..., memory: _Optional[str] = ...) -> None: ...

class ForgetRequest(_message.Message):
    __slots__ = ("tenant", "name", "rows", "columns", "key")
    TENANT_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    tenant: str
    name: str
    rows: _containers.RepeatedScalarFieldContainer[str]
    columns: _containers.RepeatedScalarFieldContainer[str]
    key: str
    def __init__(self, tenant: _Optional[str] = ..., name: _Optional[str] = ..., rows: _Optional[_Iterable[str]] = ..., columns: _Optional[_Iterable[str]] = ..., key: _Optional[str] = ...) -> None: ...

class ForgetReply(_message.Message):
    __slots__ = ("forgotten", "version", "warning")
    FORGOTTEN_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    WARNING_FIELD_NUMBER: _ClassVar[int]
    forgotten: int
    version: int
    warning: str
    def __init__(self, forgotten: _Optional[int] = ..., version: _Optional[int] = ..., warning: _Optional[str] = ...) -> None: ...

class AcceptRequest(_message.Message):
    __slots__ = ("tenant", "name", "first_row", "key")
    TENANT_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    FIRST_ROW_FIELD_NUMBER: _ClassVar[int]
    KEY_FIELD_NUMBER: _ClassVar[int]
    tenant: str
    name: str
    first_row: int
    key: str
    def __init__(self, tenant: _Optional[str] = ..., name: _Optional[str] = ..., first_row: _Optional[int] = ..., key: _Optional[str] = ...) -> None: ...

class AcceptReply(_message.Message):
    __slots__ = ("accepted", "version")
    ACCEPTED_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    accepted: bool
    version: int
    def __init__(self, accepted: _Optional[bool] = ..., version: _Optional[int] = ...) -> None: ...

class SketchInfo(_message.Message):
    __slots__ = ("name", "version", "created", "info_json")
    NAME_FIELD_NUMBER: _ClassVar[int]
    VERSION_FIELD_NUMBER: _ClassVar[int]
    CREATED_FIELD_NUMBER: _ClassVar[int]
    INFO_JSON_FIELD_NUMBER: _ClassVar[int]
    name: str
    version: int
    created: bool
    info_json: str
    def __init__(self, name: _Optional[str] = ..., version: _Optional[int] = ..., created: _Optional[bool] = ..., info_json: _Optional[str] = ...) -> None: ...

class ListSketchesRequest(_message.Message):
    __slots__ = ("tenant",)
    TENANT_FIELD_NUMBER: _ClassVar[int]
    tenant: str
    def __init__(self, tenant: _Optional[str] = ...) -> None: ...

class ListSketchesReply(_message.Message):
    __slots__ = ("sketches",)
    SKETCHES_FIELD_NUMBER: _ClassVar[int]
    sketches: _containers.RepeatedCompositeFieldContainer[SketchInfo]
    def __init__(self, sketches: _Optional[_Iterable[_Union[SketchInfo, _Mapping]]] = ...) -> None: ...

class DeleteSketchReply(_message.Message):
    __slots__ = ()
    def __init__(self) -> None: ...

class CovarianceRequest(_message.Message):
    __slots__ = ("tenant", "name", "columns", "max_age", "plain")
    TENANT_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    MAX_AGE_FIELD_NUMBER: _ClassVar[int]
    PLAIN_FIELD_NUMBER: _ClassVar[int]
    tenant: str
    name: str
    columns: _containers.RepeatedScalarFieldContainer[int]
    max_age: float
    plain: bool
    def __init__(self, tenant: _Optional[str] = ..., name: _Optional[str] = ..., columns: _Optional[_Iterable[int]] = ..., max_age: _Optional[float] = ..., plain: _Optional[bool] = ...) -> None: ...

class FactorsRequest(_message.Message):
    __slots__ = ("tenant", "name", "k", "f", "rows", "columns", "max_age", "plain")
    TENANT_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    K_FIELD_NUMBER: _ClassVar[int]
    F_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    MAX_AGE_FIELD_NUMBER: _ClassVar[int]
    PLAIN_FIELD_NUMBER: _ClassVar[int]
    tenant: str
    name: str
    k: int
    f: str
    rows: _containers.RepeatedScalarFieldContainer[str]
    columns: _containers.RepeatedScalarFieldContainer[str]
    max_age: float
    plain: bool
    def __init__(self, tenant: _Optional[str] = ..., name: _Optional[str] = ..., k: _Optional[int] = ..., f: _Optional[str] = ..., rows: _Optional[_Iterable[str]] = ..., columns: _Optional[_Iterable[str]] = ..., max_age: _Optional[float] = ..., plain: _Optional[bool] = ...) -> None: ...

class ProductRequest(_message.Message):
    __slots__ = ("tenant", "name", "b", "f", "unbiased", "rows", "columns", "max_age", "plain")
    TENANT_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    B_FIELD_NUMBER: _ClassVar[int]
    F_FIELD_NUMBER: _ClassVar[int]
    UNBIASED_FIELD_NUMBER: _ClassVar[int]
    ROWS_FIELD_NUMBER: _ClassVar[int]
    COLUMNS_FIELD_NUMBER: _ClassVar[int]
    MAX_AGE_FIELD_NUMBER: _ClassVar[int]
    PLAIN_FIELD_NUMBER: _ClassVar[int]
    tenant: str
    name: str
    b: Array
    f: str
    unbiased: bool
    rows: _containers.RepeatedScalarFieldContainer[str]
    columns: _containers.RepeatedScalarFieldContainer[str]
    max_age: float
    plain: bool
    def __init__(self, tenant: _Optional[str] = ..., name: _Optional[str] = ..., b: _Optional[_Union[Array, _Mapping]] = ..., f: _Optional[str] = ..., unbiased: _Optional[bool] = ..., rows: _Optional[_Iterable[str]] = ..., columns: _Optional[_Iterable[str]] = ..., max_age: _Optional[float] = ..., plain: _Optional[bool] = ...) -> None: ...

class Values(_message.Message):
    __slots__ = ("arrays", "fields_json")
    class ArraysEntry(_message.Message):
        __slots__ = ("key", "value")
        KEY_FIELD_NUMBER: _ClassVar[int]
        VALUE_FIELD_NUMBER: _ClassVar[int]
        key: str
        value: Array
        def __init__(self, key: _Optional[str] = ..., value: _Optional[_Union[Array, _Mapping]] = ...) -> None: ...
    ARRAYS_FIELD_NUMBER: _ClassVar[int]
    FIELDS_JSON_FIELD_NUMBER: _ClassVar[int]
    arrays: _containers.MessageMap[str, Array]
    fields_json: str
    def __init__(self, arrays: _Optional[_Mapping[str, Array]] = ..., fields_json: _Optional[str] = ...) -> None: ...

class QueryRequest(_message.Message):
    __slots__ = ("tenant", "name", "query", "parameters", "max_age", "plain")
    TENANT_FIELD_NUMBER: _ClassVar[int]
    NAME_FIELD_NUMBER: _ClassVar[int]
    QUERY_FIELD_NUMBER: _ClassVar[int]
    PARAMETERS_FIELD_NUMBER: _ClassVar[int]
    MAX_AGE_FIELD_NUMBER: _ClassVar[int]
    PLAIN_FIELD_NUMBER: _ClassVar[int]
    tenant: str
    name: str
    query: str
    parameters: Values
    max_age: float
    plain: bool
    def __init__(self, tenant: _Optional[str] = ..., name: _Optional[str] = ..., query: _Optional[str] = ..., parameters: _Optional[_Union[Values, _Mapping]] = ..., max_age: _Optional[float] = ..., plain: _Optional[bool] = ...) -> None: ...

class Answer(_message.Message):
    __slots__ = ("version", "values")
    VERSION_FIELD_NUMBER: _ClassVar[int]
    VALUES_FIELD_NUMBER: _ClassVar[int]
    version: int
    values: Values
    def __init__(self, version: _Optional[int] = ..., values: _Optional[_Union[Values, _Mapping]] = ...) -> None: ...
