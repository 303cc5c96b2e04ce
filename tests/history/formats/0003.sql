BEGIN TRANSACTION;
CREATE TABLE acks (
	entry INTEGER NOT NULL,
	time DOUBLE NOT NULL,
	asset TEXT NOT NULL,
	setpoint_id TEXT NOT NULL,
	accepted BOOLEAN NOT NULL,
	reason TEXT,
	CONSTRAINT pk_acks PRIMARY KEY (entry),
	CONSTRAINT uq_acks_setpoint_id_accepted UNIQUE (setpoint_id, accepted)
);
INSERT INTO "acks" VALUES(1,1782907201.25,'séchoir','1-a',0,'"local\u0000"');
CREATE TABLE alarms (
	entry INTEGER NOT NULL,
	"key" TEXT NOT NULL,
	message TEXT NOT NULL,
	raised DOUBLE NOT NULL,
	cleared DOUBLE,
	CONSTRAINT pk_alarms PRIMARY KEY (entry)
);
INSERT INTO "alarms" VALUES(1,'solver','crashed',1782907200.25,1782907201.25);
INSERT INTO "alarms" VALUES(2,'solver','crashed again',1782908100.25,NULL);
CREATE TABLE cycles (
	id INTEGER NOT NULL PRIMARY KEY AUTOINCREMENT,
	time DOUBLE NOT NULL,
	reasons TEXT NOT NULL,
	site_revision INTEGER NOT NULL,
	snapshot TEXT NOT NULL,
	options TEXT NOT NULL,
	"plan" TEXT,
	error TEXT,
	CONSTRAINT fk_cycles_site_revision FOREIGN KEY(site_revision) REFERENCES sites (id)
);
INSERT INTO "cycles" VALUES(1,1782907200.25,'["start"]',1,'{"peak":900.0}','{"gap":0.001}','{"bound":-Infinity}',NULL);
INSERT INTO "cycles" VALUES(2,1782908100.25,'["step","limit"]',2,'{}','{}',NULL,'solver crashed');
CREATE TABLE documents (
	name TEXT NOT NULL,
	time DOUBLE NOT NULL,
	document TEXT NOT NULL,
	CONSTRAINT pk_documents PRIMARY KEY (name)
);
INSERT INTO "documents" VALUES('checkpoint',1782908100.25,'{"made":{"flour":12.5}}');
CREATE TABLE ehms_version (
	version_num VARCHAR(32) NOT NULL,
	CONSTRAINT ehms_version_pkc PRIMARY KEY (version_num)
);
INSERT INTO "ehms_version" VALUES('0003');
CREATE TABLE limits (
	entry INTEGER NOT NULL,
	time DOUBLE NOT NULL,
	limit_id TEXT NOT NULL,
	starts DOUBLE,
	ends DOUBLE,
	limit_kw DOUBLE,
	CONSTRAINT pk_limits PRIMARY KEY (entry)
);
INSERT INTO "limits" VALUES(1,1782907200.25,'replaced',1782907200.25,1782914400.25,300.0);
INSERT INTO "limits" VALUES(2,1782907200.25,'withdrawn',1782907200.25,1782914400.25,100.0);
INSERT INTO "limits" VALUES(3,1782907201.25,'replaced',1782907200.25,1782910800.25,250.5);
INSERT INTO "limits" VALUES(4,1782907202.25,'withdrawn',NULL,NULL,NULL);
CREATE TABLE notices (
	entry INTEGER NOT NULL, 
	time DOUBLE NOT NULL, 
	topic TEXT NOT NULL, 
	body TEXT NOT NULL, 
	CONSTRAINT pk_notices PRIMARY KEY (entry)
);
INSERT INTO "notices" VALUES(1,1780272000.0,'reserve/call','{"id":"c1","kw":30.5}');
CREATE TABLE overrides (
	entry INTEGER NOT NULL, 
	time DOUBLE NOT NULL, 
	source TEXT NOT NULL, 
	body TEXT NOT NULL, 
	CONSTRAINT pk_overrides PRIMARY KEY (entry)
);
INSERT INTO "overrides" VALUES(1,1780272000.0,'mqtt','{"id":"a1","action":"off","asset":"s\u00e9choir","until":1780275600.0,"by":"shift lead","value":null,"reason":"","cancel":false}');
CREATE TABLE owner (
	site_name TEXT NOT NULL,
	CONSTRAINT pk_owner PRIMARY KEY (site_name)
);
INSERT INTO "owner" VALUES('moulin-é');
CREATE TABLE price_arrivals (
	id INTEGER NOT NULL,
	time DOUBLE NOT NULL,
	CONSTRAINT pk_price_arrivals PRIMARY KEY (id)
);
INSERT INTO "price_arrivals" VALUES(1,1782907140.25);
INSERT INTO "price_arrivals" VALUES(2,1782907200.25);
CREATE TABLE prices (
	arrival_id INTEGER NOT NULL,
	starts DOUBLE NOT NULL,
	ends DOUBLE NOT NULL,
	per_kwh DOUBLE NOT NULL,
	CONSTRAINT pk_prices PRIMARY KEY (arrival_id, starts),
	CONSTRAINT fk_prices_arrival_id FOREIGN KEY(arrival_id) REFERENCES price_arrivals (id)
);
INSERT INTO "prices" VALUES(1,1782907200.25,1782910800.25,0.03);
INSERT INTO "prices" VALUES(2,1782907200.25,1782908100.25,-0.01);
CREATE TABLE setpoints (
	id TEXT NOT NULL,
	time DOUBLE NOT NULL,
	asset TEXT NOT NULL,
	"plan" INTEGER NOT NULL,
	valid_from DOUBLE NOT NULL,
	valid_until DOUBLE NOT NULL,
	"values" TEXT NOT NULL,
	CONSTRAINT pk_setpoints PRIMARY KEY (id)
);
INSERT INTO "setpoints" VALUES('1-a',1782907200.25,'séchoir',1,1782907200.25,1782908100.25,'{"on":true}');
CREATE TABLE signals (
	id INTEGER NOT NULL,
	asset TEXT NOT NULL,
	name TEXT NOT NULL,
	CONSTRAINT pk_signals PRIMARY KEY (id),
	CONSTRAINT uq_signals_asset_name UNIQUE (asset, name)
);
INSERT INTO "signals" VALUES(1,'grid','power');
INSERT INTO "signals" VALUES(2,'séchoir','on');
CREATE TABLE sites (
	id INTEGER NOT NULL,
	digest TEXT NOT NULL,
	document TEXT NOT NULL,
	CONSTRAINT pk_sites PRIMARY KEY (id),
	CONSTRAINT uq_sites_digest UNIQUE (digest)
);
INSERT INTO "sites" VALUES(1,'29d12d8c2e419fb56b8751b1baa5aa28298c831ae900c9b8bbacb2ac9308f605','{"version":1,"name":"moulin-\u00e9"}');
INSERT INTO "sites" VALUES(2,'e10b950d5fad18fdd3168923f8812a1378d61ebc0ceebcaf05155ce9f9df957d','{"version":1,"name":"moulin-\u00e9","timezone":"Europe/Paris"}');
CREATE TABLE summaries (
	signal_id INTEGER NOT NULL, 
	time DOUBLE NOT NULL, 
	seconds DOUBLE NOT NULL, 
	mean DOUBLE NOT NULL, 
	low DOUBLE NOT NULL, 
	high DOUBLE NOT NULL, 
	CONSTRAINT pk_summaries PRIMARY KEY (signal_id, time), 
	CONSTRAINT fk_summaries_signal_id FOREIGN KEY(signal_id) REFERENCES signals (id)
)
 WITHOUT ROWID

;
INSERT INTO "summaries" VALUES(1,1780272000.0,900.0,410.5,400.0,420.0);
CREATE TABLE telemetry (
	signal_id INTEGER NOT NULL,
	time DOUBLE NOT NULL,
	value DOUBLE,
	good BOOLEAN NOT NULL,
	CONSTRAINT pk_telemetry PRIMARY KEY (signal_id, time),
	CONSTRAINT fk_telemetry_signal_id FOREIGN KEY(signal_id) REFERENCES signals (id)
)
 WITHOUT ROWID

;
INSERT INTO "telemetry" VALUES(1,1782907200.25,3.00000000000000044408e-01,1);
INSERT INTO "telemetry" VALUES(1,1782907201.25,400000.0,0);
INSERT INTO "telemetry" VALUES(1,1782907202.25,NULL,0);
INSERT INTO "telemetry" VALUES(1,1782907203.25,410.5,1);
INSERT INTO "telemetry" VALUES(2,1782907200.25,1.0,1);
CREATE INDEX ix_acks_time ON acks (time);
CREATE UNIQUE INDEX ix_alarms_open ON alarms ("key") WHERE cleared IS NULL;
CREATE INDEX ix_limits_ends ON limits (ends);
CREATE INDEX ix_limits_limit_id ON limits (limit_id);
CREATE INDEX ix_setpoints_time ON setpoints (time);
CREATE INDEX ix_cycles_time ON cycles (time);
CREATE INDEX ix_prices_ends ON prices (ends);
CREATE INDEX ix_notices_time ON notices (time);
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('cycles',3);
COMMIT;
