"""Turns PTX into C that runs one thread after another. The kernels use no shared memory and no barriers.

Every register is a union of all types, so an instruction only picks the members that its suffix names.
"""

import re

PRELUDE = """
#include <math.h>
#include <stdint.h>
#include <string.h>
typedef union {
    uint8_t u8, b8, pred; uint16_t u16, b16; uint32_t u32, b32; uint64_t u64, b64;
    int8_t s8; int16_t s16; int32_t s32; int64_t s64; float f32; double f64;
} Register;
static Register _ctaid_x, _ntid_x, _tid_x;
static float fmaf_down(float a, float b, float c) {
    double exact = (double)a * b + c;
    return (float)exact > exact ? nextafterf(exact, -INFINITY) : exact;
}
"""
# From the last block to the first, so that a kernel which counts on an order fails.
GRID = """
void run_grid(char* arguments, unsigned blocks, unsigned threads) {{
    for (_ntid_x.u32 = threads, _ctaid_x.u32 = blocks; _ctaid_x.u32--;)
        for (_tid_x.u32 = 0; _tid_x.u32 < threads; ++_tid_x.u32) {entry}(arguments);
}}
"""
TYPE = re.compile(r"[usbf]\d+|pred")
FUNCTION = re.compile(r"\.(entry|func)\s*(?:\(([^)]*)\))?\s*([\w$]+)\s*\(([^)]*)\)[^;{]*([;{])")
STATEMENT = re.compile(r"\s*(?:([{}])|([\w$]+):|([^;]*);)")
CONSTANT = re.compile(
    r"^\.(?:global|const) \.align \d+ \.b8 ([\w$]+)\[(\d+)\](?: = (\{.*?\}))?;", re.MULTILINE
)

EXPRESSIONS = {
    "add": "{0} + {1}",
    "sub": "{0} - {1}",
    "mul": "{0} * {1}",
    "mad": "{0} * {1} + {2}",
    "div": "{0} / {1}",
    "rem": "{0} % {1}",
    "and": "{0} & {1}",
    "or": "{0} | {1}",
    "xor": "{0} ^ {1}",
    "not": "~{0}",
    "neg": "-{0}",
    "abs": "{0} < 0 ? -{0} : {0}",
    "min": "{0} < {1} ? {0} : {1}",
    "max": "{0} > {1} ? {0} : {1}",
    "mov": "{0}",
    "cvta": "{0}",
}
OF_REALS = {
    "fma": "fma{f}({0}, {1}, {2})",
    "abs": "fabs{f}({0})",
    "min": "fmin{f}({0}, {1})",
    "max": "fmax{f}({0}, {1})",
    "sqrt": "sqrt{f}({0})",
    "rsqrt": "1 / sqrt({0})",
    "rcp": "1 / {0}",
    "ex2": "exp2({0})",
    "lg2": "log2({0})",
    "copysign": "copysign{f}({1}, {0})",
}
ORDERS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
UNSIGNED_ORDERS = {"lo": "lt", "ls": "le", "hi": "gt", "hs": "ge"}
ROUNDINGS = {"rzi": "trunc", "rni": "rint", "rmi": "floor", "rpi": "ceil"}


def name_of(symbol):
    return re.sub(r"\W", "_", symbol)


def value(operand, kind):
    """A register, a number or the address of an array, read as a type."""
    if operand.startswith("!"):
        return f"!{value(operand[1:], kind)}"
    if re.fullmatch(r"0[fd][0-9A-F]+", operand):
        return f"(Register){{.u64 = 0x{operand[2:]}}}.{kind}"
    if re.fullmatch(r"-?\d+", operand) and kind == "pred":
        return str(int(int(operand) != 0))
    if re.match(r"-?\d", operand):
        return f"(Register){{.u64 = {operand.rstrip('U')}ll}}.{kind}"
    return f"{name_of(operand)}.{kind}"


def listed(operand):
    return [part.strip() for part in operand.strip("{}").split(",")]


class Function:
    """Translates one body. ``arrays`` are the names that stand for addresses, not for registers."""

    def __init__(self, arrays):
        self.arrays = set(arrays)

    def read(self, operand, kind):
        return f"(uint64_t){name_of(operand)}" if operand in self.arrays else value(operand, kind)

    def statement(self, text):
        word, _, rest = text.partition(" ")
        if word == ".reg":
            names = []
            for declared in listed(rest.split(" ", 1)[1]):
                stem, _, count = declared.rstrip(">").partition("<")
                names += [f"{stem}{index}" for index in range(int(count))] if count else [stem]
            return f"Register {', '.join(map(name_of, names))};"
        if word in (".local", ".param"):
            array, _, size = text.split()[-1].rstrip("]").partition("[")
            self.arrays.add(array)
            # NaN, so that reading what was never written shows.
            return "_Alignas(16) char {0}[{1}]; memset({0}, 255, {1});".format(name_of(array), size or 8)
        if word.startswith("@"):
            return f"if ({value(word[1:], 'pred')}) {self.statement(rest)}"
        if word.startswith("call"):
            returned, callee, passed = re.match(r"(?:\((\w+)\) ?, )?([\w$]+), \((.*)\)", rest).groups()
            return f"{name_of(callee)}({', '.join(filter(None, [returned, passed.strip()]))});"
        operands = [part.strip() for part in re.findall(r"\s*\{[^}]*\}|[^,]+", rest)]
        return f"{{ {self.instruction(*word.split('.'), operands=operands)} }}"

    def instruction(self, opcode, *suffixes, operands):
        if opcode in ("bra", "ret", "trap"):
            return {"ret": "return;", "trap": "__builtin_trap();"}.get(
                opcode
            ) or f"goto {name_of(operands[0])};"
        kinds = [suffix for suffix in suffixes if TYPE.fullmatch(suffix)]
        if opcode in ("ld", "st"):
            return self.memory(opcode == "ld", kinds[0], *(operands if opcode == "ld" else operands[::-1]))
        if opcode == "mov" and "{" in "".join(operands):
            return self.halves(int(kinds[0][1:]) // 2, *operands)
        kind, expression = self.expression(opcode, suffixes, kinds, operands[1:])
        return f"{name_of(operands[0])}.{kind} = {expression};"

    def memory(self, is_load, kind, registers, address):
        base, _, offset = address.strip("[]").partition("+")
        lines = [f"typeof(_tid_x.{kind})* place = (void*)({self.read(base, 'u64')} + {offset or 0});"]
        # A load extends an integer to the width of its register.
        wide = kind if kind[0] == "f" else f"{kind[0]}64"
        for index, register in enumerate(listed(registers)):
            if not is_load:
                lines.append(f"place[{index}] = {value(register, kind)};")
            elif register != "_":
                lines.append(f"{name_of(register)}.{wide} = place[{index}];")
        return " ".join(lines)

    def halves(self, bits, target, source):
        if source.startswith("{"):
            low, high = (value(half, f"u{bits}") for half in listed(source))
            return f"{name_of(target)}.u64 = {low} | (uint64_t){high} << {bits};"
        parts = [(index, half) for index, half in enumerate(listed(target)) if half != "_"]
        return " ".join(
            f"{name_of(half)}.u{bits} = {value(source, 'u64')} >> {bits * i};" for i, half in parts
        )

    def expression(self, opcode, suffixes, kinds, sources):
        """The type and the C of an instruction's result."""
        kind = kinds[-1]
        read = [self.read(source, kind) for source in sources]
        bits = 1 if kind == "pred" else int(kind[1:])
        match opcode:
            case "cvt":
                rounding = next((ROUNDINGS[suffix] for suffix in suffixes if suffix in ROUNDINGS), "")
                converted = f"{rounding}({read[0]})"
                saturates = "sat" in suffixes and kinds[0][0] == "f"
                return kinds[0], f"fmin(fmax({converted}, 0), 1)" if saturates else converted
            case "setp" if len(sources) == 2:
                return "pred", comparison(suffixes[0], kind[0] == "f", *read)
            case "selp":
                return kind, f"{value(sources[2], 'pred')} ? {read[0]} : {read[1]}"
            case "not" if kind == "pred":
                return kind, f"!{read[0]}"
            case "shl" | "shr":
                arrow = "<<" if opcode == "shl" else ">>"
                return kind, f"(__int128){read[0]} {arrow} {value(sources[1], 'u32')}"
            case "bfi":
                start, length = (value(source, "u32") for source in sources[2:])
                field = f"(((1ull << {length}) - 1) << {start})"
                return kind, f"({read[1]} & ~{field}) | ((uint64_t){read[0]} << {start} & {field})"
            case "mul" | "mad" if "wide" in suffixes:
                kind = f"{kind[0]}{2 * bits}"
                added = value(sources[2], kind) if opcode == "mad" else 0
                return kind, f"(__int128){read[0]} * {read[1]} + {added}"
            case "mul" if "hi" in suffixes:
                return kind, f"(__int128){read[0]} * {read[1]} >> {bits}"
            case "fma" if "rm" in suffixes and kind == "f32":
                return kind, f"fmaf_down({', '.join(read)})"
        table = EXPRESSIONS | OF_REALS if kind[0] == "f" else EXPRESSIONS
        if opcode not in table:
            raise NotImplementedError(f"the PTX instruction {'.'.join([opcode, *suffixes])}")
        return kind, table[opcode].format(*read, f="f" if kind == "f32" else "")


def comparison(order, of_reals, left, right):
    unordered = f"isunordered({left}, {right})" if of_reals else "0"
    if order in ("nan", "num"):
        return unordered if order == "nan" else f"!{unordered}"
    holds = f"{left} {ORDERS[UNSIGNED_ORDERS.get(order, order[:2])]} {right}"
    return f"{unordered} || {holds}" if order.endswith("u") else f"!{unordered} && {holds}"


def translate(ptx):
    """C that exports ``run_grid``, and the size in bytes of the kernel's one parameter."""
    ptx = re.sub(r"//.*|^\s*\.(pragma|loc|file)\b.*", "", ptx, flags=re.MULTILINE)
    constants = CONSTANT.findall(ptx)
    lines = [PRELUDE]
    lines += [
        f"static _Alignas(16) char {name_of(n)}[{size}] = {data or '{0}'};" for n, size, data in constants
    ]
    for header in FUNCTION.finditer(ptx):
        role, returned, name, taken, ending = header.groups("")
        parameters = re.findall(r"([\w$]+)(?:\[\d+\])?\s*,", f"{returned},{taken},")
        lines.append(f"static void {name_of(name)}({', '.join(f'char* {name_of(p)}' for p in parameters)})")
        lines.append(ending)
        if role == "entry":
            entry, parameter_bytes = name, int(re.search(r"\[(\d+)\]", taken)[1])
        function = Function([*parameters, *(constant[0] for constant in constants)])
        depth, position = int(ending == "{"), header.end()
        while depth:
            found = STATEMENT.match(ptx, position)
            position, (brace, label, text) = found.end(), found.groups()
            depth += {"{": 1, "}": -1, None: 0}[brace]
            lines.append(
                brace or (f"{name_of(label)}:;" if label else function.statement(" ".join(text.split())))
            )
    return "\n".join([*lines, GRID.format(entry=entry)]), parameter_bytes
