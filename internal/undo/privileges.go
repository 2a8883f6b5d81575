package undo

import (
	"context"
	"slices"

	"github.com/tidemark-backup/tidemark/internal/pgdump"
)

// This file has the privileges that pg_dump takes for granted.

// granteeOf is the SQL for the role in a row of aclexplode.
const granteeOf = "CASE grantee WHEN 0 THEN 'PUBLIC' ELSE grantee::regrole::text END"

// grantsOf is the SQL for an array of the statements that give an object the privileges in an ACL.
func grantsOf(acl, object string) string {
	return "ARRAY(SELECT format('GRANT %s ON %s TO %s%s', privilege_type, " + object + ", " + granteeOf +
		", CASE WHEN is_grantable THEN ' WITH GRANT OPTION' END) FROM aclexplode(" + acl + "))"
}

// resetQuery returns the statements that give the new objects whose identities are in $1 the
// privileges that PostgreSQL gives when nothing else is said.
var resetQuery = `SELECT unnest(ARRAY(SELECT DISTINCT format('REVOKE ALL ON %s FROM %s', word || identity, ` + granteeOf + `) FROM aclexplode(acl))
		|| ` + grantsOf(`acldefault(kind::"char", owner)`, "word || identity") + `)
	FROM (SELECT tableoid, oid, relacl, relowner, CASE relkind WHEN 'S' THEN 's' ELSE 'r' END, CASE relkind WHEN 'S' THEN 'SEQUENCE ' ELSE 'TABLE ' END FROM pg_class WHERE age(xmin) <= 0
		UNION ALL SELECT tableoid, oid, proacl, proowner, 'f', 'ROUTINE ' FROM pg_proc WHERE age(xmin) <= 0
		UNION ALL SELECT tableoid, oid, typacl, typowner, 'T', 'TYPE ' FROM pg_type WHERE age(xmin) <= 0
		UNION ALL SELECT tableoid, oid, nspacl, nspowner, 'n', 'SCHEMA ' FROM pg_namespace WHERE age(xmin) <= 0) o (catalog, oid, acl, owner, kind, word),
		pg_identify_object(catalog, oid, 0)
	WHERE acl IS NOT NULL AND identity = ANY ($1)`

// resetPrivileges takes from some new objects what ALTER DEFAULT PRIVILEGES has given them. They
// are to have the privileges that they had, and no more.
func resetPrivileges(ctx context.Context, l *live, objects []object) error {
	var identities []string
	for _, o := range objects {
		identities = append(identities, o.Identity)
	}
	statements, err := queryValues[string](ctx, l.session, resetQuery, identities)
	if err != nil {
		return err
	}
	return l.execEach(ctx, statements...)
}

// isPublicSchema reports whether an entry is about the schema public, which pg_dump expects to exist.
func isPublicSchema(e pgdump.Entry) bool {
	return e.Kind == "SCHEMA" && e.Tag == "public" || isAttachment(e) && e.Kind != "SECURITY LABEL" && e.Tag == "SCHEMA public"
}

// addPublicSchema adds the steps for that schema, if it was dropped.
func (r *rebuilder) addPublicSchema(ctx context.Context) error {
	if !slices.ContainsFunc(r.made(), func(o object) bool { return o.String() == "schema public" }) {
		return nil
	}
	create := "CREATE SCHEMA public AUTHORIZATION "
	if r.on.keepsPublic {
		create = "ALTER SCHEMA public OWNER TO "
	}
	schema, err := queryRow[struct {
		Owner    string
		Describe []string
	}](ctx, r.before.session, `SELECT nspowner::regrole::text,
		format('COMMENT ON SCHEMA public IS %L', obj_description(oid, 'pg_namespace')) || `+grantsOf("nspacl", "'SCHEMA public'")+` FROM pg_namespace WHERE nspname = 'public'`)
	r.create = append(r.create, step{what: "schema public", statements: []string{create + schema.Owner}, essential: true})
	r.annotate = append(r.annotate, step{what: "privileges on schema public", statements: schema.Describe})
	return err
}
