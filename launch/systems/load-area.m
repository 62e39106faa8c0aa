function mpc = load_area
% A load area at the end of a corridor of three lines, with one local unit and two tap changers.
% All parameters are ours. It stands in for the BPA system of Pedersen's thesis.

mpc.version = '2';
mpc.baseMVA = 100;

%	BUS_I	BUS_TYPE	PD	QD	GS	BS	BUS_AREA	VM	VA	BASE_KV	ZONE	VMAX	VMIN
mpc.bus = [
	1	3	0	0	0	0	1	1.04	0	20	1	1.1	0.9;
	2	2	0	0	0	0	1	1.04	0	20	1	1.1	0.9;
	3	2	0	0	0	0	2	1.04	0	20	1	1.1	0.9;
	4	1	0	0	0	0	1	1	0	400	1	1.1	0.9;
	5	1	0	0	0	330	2	1	0	400	1	1.1	0.9;
	6	1	500	100	0	80	2	1	0	130	1	1.1	0.9;
	7	1	1500	250	0	200	2	1	0	20	1	1.1	0.9;
];

%	GEN_BUS	PG	QG	QMAX	QMIN	VG	MBASE	GEN_STATUS	PMAX	PMIN
mpc.gen = [
	1	1000	0	2500	-1000	1.04	5000	1	4000	0;
	2	700	0	750	-300	1.04	1500	1	1200	0;
	3	350	0	600	-200	1.04	700	1	350	100;
];

%	F_BUS	T_BUS	BR_R	BR_X	BR_B	RATE_A	RATE_B	RATE_C	TAP	SHIFT	BR_STATUS	ANGMIN	ANGMAX
mpc.branch = [
	1	4	0.00005	0.002	0	0	0	0	1	0	1	-360	360;
	2	4	0.0002	0.008	0	0	0	0	1	0	1	-360	360;
	4	5	0.006	0.08	0.5	0	0	0	0	0	1	-360	360;
	4	5	0.006	0.08	0.5	0	0	0	0	0	1	-360	360;
	4	5	0.006	0.08	0.5	0	0	0	0	0	1	-360	360;
	3	5	0.0003	0.016	0	0	0	0	1	0	1	-360	360;
	5	6	0.0003	0.015	0	0	0	0	1	0	1	-360	360;
	5	7	0.0001	0.006	0	0	0	0	1	0	1	-360	360;
];
