// A function can return null for arguments that are not null, even a strict one: `lower` of an empty range,
// `extract` of an infinite date, `->>` of a missing key. So only those listed here are trusted not to.
import type { FunctionFacts, OperatorFacts } from '../catalog.js'

const setOf = (words: string): ReadonlySet<string> => new Set(words.trim().split(/\s+/))

/** The listed names are trusted for these types alone. Their namesakes for ranges, JSON or shapes give nulls. */
const PLAIN_TYPES =
  setOf(`bool int2 int4 int8 float4 float8 numeric money oid text varchar bpchar name char bytea
  uuid date time timetz timestamp timestamptz interval bit varbit inet regclass any anyelement anyenum anyarray
  anynonarray anycompatible anycompatiblearray _text`)
/** Operators are trusted for these types as well. */
const OPERAND_TYPES = setOf('jsonb anyrange anymultirange tsvector tsquery')

const OPERATORS = setOf(
  '= <> < > <= >= + - * / % ^ || ~~ !~~ ~~* !~~* ~ ~* !~ !~* ^@ & | # << >> @> <@ && ? ?| ?&',
)

/** These give null only if an argument is null. The first two lines are casts. */
const TOTAL =
  setOf(`int2 int4 int8 float4 float8 numeric money oid bool text varchar bpchar name date timestamp
  timestamptz interval regclass
  abs ceil ceiling floor round trunc sign mod div power sqrt exp ln log random
  lower upper initcap length char_length character_length octet_length btrim ltrim rtrim lpad rpad left right substr
  replace translate repeat reverse strpos position starts_with split_part regexp_replace like_escape md5 sha256 encode
  decode quote_ident quote_literal string_to_array array_to_string cardinality
  now clock_timestamp statement_timestamp transaction_timestamp date_trunc age timezone to_timestamp make_date
  make_interval gen_random_uuid uuidv4 uuidv7 nextval currval current_database pg_backend_pid version to_json to_jsonb`)

/** These never give null, unless they are passed a null array with VARIADIC. */
const NEVER_NULL = setOf(`concat num_nulls num_nonnulls quote_nullable json_build_object jsonb_build_object
  json_build_array jsonb_build_array`)

/** Aggregates and window functions that give a value even for no rows. */
const COUNTING = setOf('count row_number rank dense_rank percent_rank cume_dist')
/** Aggregates that give a value for any row at all. */
const COLLECTING = setOf('array_agg json_agg jsonb_agg json_object_agg jsonb_object_agg')
/** Aggregates that give a value for any row whose first argument is not null. */
const REDUCING = setOf('min max sum avg bool_and bool_or every bit_and bit_or string_agg any_value')

/** What it takes for a call not to give null. */
export type Needs = 'nothing' | 'a row' | 'arguments' | 'unknown'

export function functionNeeds(facts: FunctionFacts | undefined): Needs {
  if (!facts?.builtIn || !facts.argumentTypes.every((type) => PLAIN_TYPES.has(type))) return 'unknown'
  if (NEVER_NULL.has(facts.builtIn)) return 'nothing'
  // With a pattern for its second argument, `substring` gives null where nothing matches.
  const cuts = facts.builtIn === 'substring' && facts.argumentTypes.includes('int4')
  return cuts || TOTAL.has(facts.builtIn) ? 'arguments' : 'unknown'
}

export function aggregateNeeds(facts: FunctionFacts | undefined): Needs {
  const name = facts?.builtIn ?? ''
  if (COUNTING.has(name)) return 'nothing'
  if (COLLECTING.has(name)) return 'a row'
  return REDUCING.has(name) ? 'arguments' : 'unknown'
}

export function isTotalOperator(facts: OperatorFacts | undefined): boolean {
  return (
    OPERATORS.has(facts?.builtIn ?? '') &&
    facts!.argumentTypes.every((type) => PLAIN_TYPES.has(type) || OPERAND_TYPES.has(type))
  )
}
