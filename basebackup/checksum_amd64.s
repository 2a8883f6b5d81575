#include "textflag.h"

// MIX is mix() for eight lanes. Y4 holds the prime.
#define MIX(offset, sum) \
	VPXOR   offset(SI), sum, sum; \
	VPSRLD  $17, sum, Y5;         \
	VPMULLD Y4, sum, sum;         \
	VPXOR   Y5, sum, sum

// func mixPageAVX2(sums *[32]uint32, page *[8192]byte)
TEXT ·mixPageAVX2(SB), NOSPLIT, $0-16
	MOVQ         sums+0(FP), DI
	MOVQ         page+8(FP), SI
	MOVQ         $16777619, AX
	VMOVQ        AX, X4
	VPBROADCASTD X4, Y4
	VMOVDQU      0(DI), Y0
	VMOVDQU      32(DI), Y1
	VMOVDQU      64(DI), Y2
	VMOVDQU      96(DI), Y3
	MOVQ         $64, CX

row:
	MIX(0, Y0)
	MIX(32, Y1)
	MIX(64, Y2)
	MIX(96, Y3)
	ADDQ $128, SI
	DECQ CX
	JNZ  row

	VMOVDQU Y0, 0(DI)
	VMOVDQU Y1, 32(DI)
	VMOVDQU Y2, 64(DI)
	VMOVDQU Y3, 96(DI)
	VZEROUPPER
	RET
