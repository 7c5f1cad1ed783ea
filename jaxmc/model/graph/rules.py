"""What jaxmc knows of each JAX primitive. Every analysis of a graph reads this table, and no other.

The default rule is always right: JAX's own `vmap`, every output depending on every input, and no
linearity. It also serves a primitive that is not listed, or has a parameter that its rule does not
know.
"""

from typing import Any, NamedTuple

JOINTLY = (slice(None),)
SEPARATELY = slice(0, 1), slice(1, 2)
IN_FIRST = (slice(0, 1),)


class Rule(NamedTuple):
    # How it takes one more axis, at the end: a method of `batching.Replay`.
    batching: str = "vmap"
    # Which input elements reach which output elements: a method of `dependence.Analysis`.
    dependence: str = "opaque"
    # Sets of operands. It is linear in those of any one set while all others are held fixed.
    linear: tuple[slice, ...] = ()
    # The parameters under which those three hold. Any other must be None.
    params: str = ""
    # "call", "checkpoint" and "custom" stand for a jaxpr, the last with its own derivative.
    # A "callback" runs Python, a "loop" has no fixed length, and "state" is mutable.
    role: str = ""
    # The operands from this position on are indices, and are not moved about like the others.
    first_index: int | None = None
    # From this position on, XLA gains much from knowing an operand: an exponent or an offset.
    first_static: int | None = None
    # XLA would compute it again for each of its uses, and it is often a residual.
    stored: bool = False
    # Its output jumps, so that another precision can change it by more than rounding.
    jumps: bool = False


DEFAULT = Rule()
_EACH = Rule("elementwise", "elementwise", params="accuracy input_dtype unroll")
_REDUCTION = Rule("trailing", "reduction", params="axes")
_RUNNING = Rule("trailing", "along_axis", params="axis reverse")
_MOVE = Rule("trailing", "moved", JOINTLY, "axis dimension dimensions sizes")
_SCATTER = Rule(
    "vmap",
    "scatter",
    params="dimension_numbers indices_are_sorted mode unique_indices update_consts update_jaxpr",
    first_index=1,
)
_OPERAND_AND_UPDATES = (slice(0, 3, 2),)

_GROUPS: dict[str, Rule] = {
    """abs acos acosh acospi and asin asinh asinpi atan atan2 atan2pi atanh atanpi bessel_i0e
    bessel_i1e cbrt clamp clz complex conj cos cosh cospi digamma eq_to erf erf_inv erfc exp
    exp2 exp2m1 expm1 fma fmuladd igamma igamma_grad_a igammac imag is_finite le_to lgamma log
    log1p log2 log2p1 logistic lt_to max min mulhi nextafter not one_minus_square or polygamma
    polynomial population_count random_gamma_grad real regularized_incomplete_beta rem
    shift_left shift_right_arithmetic shift_right_logical sin sinh sinpi sqrt stop_gradient tan
    tanh tanpi xor zeta""": _EACH,
    "ceil eq floor ge gt le lt ne sign": _EACH._replace(jumps=True),
    "add add_any sub": _EACH._replace(linear=JOINTLY, stored=True),
    "neg copy": _EACH._replace(batching="scaling", linear=JOINTLY),
    "mul": _EACH._replace(batching="multiply", linear=SEPARATELY),
    "div": _EACH._replace(batching="divide", linear=IN_FIRST),
    "square integer_pow": _EACH._replace(batching="power", params="y"),
    "pow": _EACH._replace(first_static=1),
    "rsqrt": _EACH._replace(stored=True),
    "select_n": _EACH._replace(linear=(slice(1, None),), stored=True),
    "round": _EACH._replace(params="rounding_method", jumps=True),
    "reduce_precision": _EACH._replace(params="exponent_bits mantissa_bits"),
    "name": _EACH._replace(linear=JOINTLY, params="name"),
    "convert_element_type": _EACH._replace(linear=JOINTLY, params="new_dtype weak_type"),
    "reduce_sum": _REDUCTION._replace(batching="sum", linear=JOINTLY),
    "reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_xor": _REDUCTION,
    "argmax argmin": Rule("vmap", "reduction", params="axes index_dtype"),
    "cumsum": _RUNNING._replace(linear=JOINTLY),
    "cumlogsumexp cummax cummin cumprod": _RUNNING,
    "sort": Rule("vmap", "along_axis", params="dimension is_stable num_keys"),
    "concatenate rev split stack unstack": _MOVE,
    "tile": Rule("vmap", "moved", JOINTLY, "reps"),
    "transpose": Rule("transpose", "moved", JOINTLY, "permutation"),
    "pad": Rule("pad", "moved", JOINTLY, "padding_config"),
    "squeeze": Rule("trailing", "reshape", JOINTLY, "dimensions"),
    "reshape": Rule("reshape", "reshape", JOINTLY, "new_sizes"),
    "broadcast_in_dim": Rule("broadcast", "broadcast", JOINTLY, "broadcast_dimensions shape"),
    "slice": Rule("slice", "slice", JOINTLY, "limit_indices start_indices strides"),
    "dynamic_slice": Rule("vmap", "window", IN_FIRST, "slice_sizes", first_index=1, first_static=1),
    "dynamic_update_slice": Rule("vmap", "moved", (slice(2),), first_index=2, first_static=2),
    "gather": Rule(
        "gather",
        "gather",
        IN_FIRST,
        "dimension_numbers fill_value indices_are_sorted mode slice_sizes unique_indices",
        first_index=1,
    ),
    "scatter scatter-add": _SCATTER._replace(batching="scatter", linear=_OPERAND_AND_UPDATES),
    "scatter-sub": _SCATTER._replace(linear=_OPERAND_AND_UPDATES),
    "scatter-max scatter-min scatter-mul": _SCATTER,
    "dot_general": Rule(
        "product",
        "product",
        SEPARATELY,
        "dimension_numbers precision preferred_element_type",
        stored=True,
    ),
    "optimization_barrier": Rule("trailing", "identity", JOINTLY),
    "device_put": Rule("vmap", "identity", JOINTLY, "copy_semantics devices srcs"),
    "random_bits raw_bits": Rule(jumps=True),
    "bitcast_convert_type": Rule(dependence="by_word", params="new_dtype"),
    "cholesky lu": Rule(dependence="by_matrix"),
    "triangular_solve": Rule(
        batching="substitution",
        dependence="by_matrix",
        linear=(slice(1, 2),),
        params="conjugate_a left_side lower transpose_a unit_diagonal",
    ),
    "fft": Rule(linear=JOINTLY, params="fft_lengths fft_type"),
    "scan": Rule(
        "scan", "scan", params="length num_carry num_consts reverse unroll", first_index=0
    ),
    "cond": Rule(dependence="cond"),
    "while": Rule(role="loop"),
    "jit closed_call": Rule(role="call"),
    "checkpoint remat2": Rule(role="checkpoint"),
    "custom_jvp_call custom_vjp_call": Rule(role="custom"),
    "io_callback pure_callback": Rule(role="callback"),
    "accum_grad_in_ref addupdate empty_ref free_ref freeze get new_ref swap": Rule(role="state"),
    "box_get box_set new_box": Rule(role="state"),
    # The default is all that is known of the rest.
    """after_all all_gather all_gather_done all_gather_invariant all_gather_reduced
    all_gather_reduced_start all_gather_start all_to_all all_to_all_done all_to_all_start
    approx_top_k axis_index bcoo_dot_general bcoo_dot_general_sampled bcoo_extract
    bcoo_fromdense bcoo_sort_indices bcoo_spdot_general bcoo_sum_duplicates bcoo_todense
    bcoo_transpose bcsr_dot_general bcsr_extract bcsr_fromdense bcsr_todense broadcast_to call
    call_exported call_hi_primitive call_hi_primitive_linearized check cholesky_update composite
    conv_general_dilated coo_fromdense coo_matmat coo_matvec coo_spmm coo_spmv coo_todense
    core_map create_linear create_token csr_fromdense csr_matmat csr_matvec csr_spmm csr_spmv
    csr_todense cudnn_fusion custom_jvp_call_jaxpr custom_lin custom_linear_solve
    custom_partitioning custom_vmap_call dce_sink debug_callback debug_print dim_as_value
    dimension_size dot_product_attention_bwd dot_product_attention_bwd_wrapper
    dot_product_attention_fp8_bwd dot_product_attention_fp8_bwd_wrapper
    dot_product_attention_fp8_fwd dot_product_attention_fp8_fwd_wrapper
    dot_general_ext dynamic_update_slice_async_done dynamic_update_slice_async_start
    dot_product_attention_fwd dot_product_attention_fwd_wrapper eig eigh empty empty2 eval_jaxpr
    ffi_call from_edtype geqp3 geqrf global_array_to_host_local_array hessenberg
    host_local_array_to_global_array householder_product inspect_sharding iota iota_2x32_shape
    layout_constraint linear_call log_extend log_read lu_pivots_to_permutation new_log ormqr
    pbroadcast pbroadcast_done pbroadcast_dynamic pbroadcast_start philox2x32 philox4x32 pin
    platform_index pmax pmax_scatter pmin pmin_scatter ppermute ppermute_done ppermute_start
    precv preduced psend psum psum_done psum_invariant psum_invariant_start psum_start pvary
    pxor qr ragged_all_to_all ragged_dot_general random_clone random_fold_in random_gamma
    random_poisson random_seed random_split random_unwrap random_wrap reduce reduce_scatter
    reduce_scatter_done reduce_scatter_start reduce_window reduce_window_max reduce_window_min
    reduce_window_sum reduced_vary_cast reduced_vary_cast_p relayout remat_opt reshard
    rng_bit_generator rng_uniform run_state scaled_dot scaled_matmul scaled_matmul_wrapper schur
    select_and_gather_add select_and_scatter select_and_scatter_add shape_assertion shard_map
    sharding_constraint spsolve stage svd symmetric_product threefry2x32 threefry4x32 tie
    to_edtype todense top_k tridiagonal tridiagonal_solve unpin unreachable unreduced_pmax
    unreduced_pmin unreduced_psum unreduced_psum_start unreduced_reduce_scatter
    unreduced_reduce_scatter_start vary_unreduced_cast vary_unreduced_cast_p
    with_memory_space_constraint xla_metadata_call xla_metadata_value zeros_like""": DEFAULT,
}
RULES = {name: rule for names, rule in _GROUPS.items() for name in names.split()}


def rule_for(name: str, params: dict[str, Any]) -> Rule:
    rule = RULES.get(name, DEFAULT)
    known = rule.params.split()
    if all(value is None or label in known for label, value in params.items()):
        return rule
    return Rule(role=rule.role, jumps=rule.jumps)
